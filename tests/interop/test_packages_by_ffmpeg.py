"""Our player and FFmpeg read the same seeded packages. TESTBED_PACKAGES sets how many films are made."""

import os
import random

import pytest

from testbed.results.events import Offer
from tests.streaming.packages import ffmpeg, make_film, play, read_by_ffprobe

HLS = "-f hls -hls_time {0} -hls_playlist_type vod -master_pl_name m.m3u8 -b:v:0 40k -b:v:1 160k -b:a 96k"
DASH = "-map 0 -f dash -seg_duration {0}"
MUXED, APART = "-map 0 -map 0:2", "-map 0"
# Options of the muxer, and the one whose value has spaces.
FORMS = {
    "timeline": (DASH, ""),
    "numbers": (f"{DASH} -use_timeline 0", "-adaptation_sets id=0,streams=v id=1,streams=a"),
    "list": (f"{DASH} -use_template 0", ""),
    "ranges": (f"{DASH} -single_file 1", ""),
    "ranges and index": (f"{DASH} -single_file 1 -global_sidx 1", ""),
    "chunks": (f"{DASH} -frag_type every_frame", ""),
    **{
        f"{name}, {sound}": (f"{maps} {HLS} {options}", f"-var_stream_map {variants}")
        for name, options in {
            "ts": "",
            "fmp4": "-hls_segment_type fmp4",
            "rounded": "-hls_flags round_durations",
            "one ts": "-hls_flags single_file",
            "one fmp4": "-hls_flags single_file -hls_segment_type fmp4",
        }.items()
        for sound, maps, variants in (
            ("muxed", MUXED, "v:0,a:0 v:1,a:1"),
            ("apart", APART, "v:0,agroup:s v:1,agroup:s a:0,agroup:s"),
        )
    },
}


@pytest.mark.peers
@pytest.mark.parametrize("seed", range(int(os.environ.get("TESTBED_PACKAGES", 4))))
def test_rungs_size_length_and_bit_rate_are_as_ffmpeg_reads_them(tmp_path, seed):
    draw = random.Random(seed)
    options = draw.choice(["-bf 0", "-bf 3", "-c:v libx265 -x265-params log-level=none:open-gop=0:scenecut=0:info=0"])
    fps, seconds = draw.choice(["10", "25", "30000/1001", "24000/1001"]), round(draw.uniform(2.2, 4), 2)
    film = make_film(tmp_path / "film.mp4", fps, seconds, draw.choice([8, 12, 20]), options)
    # Any four films in a row have all the forms.
    for name in list(FORMS)[seed % 4 :: 4]:
        (folder := tmp_path / name).mkdir()
        words, (flag, _, spaced) = FORMS[name][0].format(draw.choice([0.7, 1, 1.5])), FORMS[name][1].partition(" ")
        is_dash = words.startswith(DASH[:14])
        ffmpeg(
            folder,
            "-i",
            film,
            "-c copy",
            words,
            flag,
            *[spaced.encode()] * bool(flag),
            "m.mpd" if is_dash else "%v.m3u8",
        )
        manifest = folder / ("m.mpd" if is_dash else "m.m3u8")
        # FFmpeg drops pictures of the DASH that it writes, or cannot follow it. The film has the same packets.
        rungs = read_by_ffprobe(film if is_dash else manifest)
        assert name != "timeline" or [rung[:2] for rung in read_by_ffprobe(manifest)] == [rung[:2] for rung in rungs]
        for place, (width, height, length_s, pictures, kbps) in enumerate(rungs):
            played, where = play(manifest, rung=str(place)), f"{name}, rung {place}"
            assert not played.refusal and played.of(Offer)[0].rung == len(rungs) - 1 == 1, where
            assert {(s.rung, s.width, s.height) for s in played.segments} == {(place, width, height)}, where
            assert played.seconds == pytest.approx(length_s, abs=0.01), where
            assert sum(s.fps * s.duration_s for s in played.segments) == pytest.approx(pictures, abs=0.1), where
            assert played.viewing.bitrate_kbps == pytest.approx(kbps, rel=0.005), where
