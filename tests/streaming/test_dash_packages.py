"""DASH as packagers write it. The film lasts 4 s, and its rungs are 64 and 128 wide."""

import functools
import re
import shutil
import struct

import pytest
from pytest import approx

from testbed.results.events import Offer, Switch
from tests.streaming.packages import DASH, edit, ffmpeg, play, read_by_ffprobe

FRAGMENTS = "-video_track_timescale 1000 -movflags dash+frag_keyframe+skip_trailer"


@pytest.fixture(scope="module")
def made(two_rungs, tmp_path_factory):
    @functools.cache
    def once(words):
        ffmpeg(folder := tmp_path_factory.mktemp("dash"), "-i", two_rungs, words)
        return folder

    return once


@pytest.fixture
def pack(made, tmp_path):
    def packed(options="", streams="-map 0"):
        shutil.copytree(made(f"{streams} -c copy {DASH} {options} m.mpd"), tmp_path, dirs_exist_ok=True)
        return tmp_path / "m.mpd"

    return packed


def manifest(folder, *periods, seconds=4):
    sets = '<Period {}><AdaptationSet mimeType="video/mp4">{}</AdaptationSet></Period>'
    body = "".join(sets.format(*period) for period in periods)
    (path := folder / "m.mpd").write_text(f'<MPD mediaPresentationDuration="PT{seconds}S">{body}</MPD>')
    return path


def in_one_file(base, name="v.mp4", bandwidth=160_000):
    return f'<Representation bandwidth="{bandwidth}"><BaseURL>{name}</BaseURL>{base}</Representation>'


def indexed(made, folder, stream=1, name="v.mp4"):
    """The file's bytes, and where its index starts and ends."""
    shutil.copy(made(f"-map 0:{stream} -c copy {FRAGMENTS}+global_sidx v.mp4") / "v.mp4", folder / name)
    data = (folder / name).read_bytes()
    return data, data.index(b"sidx") - 4, data.index(b"moof") - 4


def test_a_set_for_each_rung_is_one_ladder(pack):
    played = play(pack(), abr="throughput")
    assert played.widths == [64, 128, 128, 128] and played.of(Offer)[0].rung == 1 and not played.notices


@pytest.mark.parametrize("starts", [(0, 1, 2, 3), (0, 2), (0, 1.5, 2.5)])
def test_periods_that_share_one_file_play_each_part_of_it_once(made, two_rungs, tmp_path, starts):
    _, first, after = indexed(made, tmp_path)
    base = f'<SegmentBase indexRange="{first}-{after - 1}" timescale="10" presentationTimeOffset="{{:.0f}}"/>'
    played = play(manifest(tmp_path, *((f'start="PT{s}S"', in_one_file(base.format(s * 10))) for s in starts)))
    assert played.seconds == approx(4, abs=0.01) and not played.viewing.freezes and not played.notices
    assert played.viewing.bitrate_kbps == approx(read_by_ffprobe(two_rungs)[1][4], rel=0.01)


def test_periods_with_other_ladders_give_one_quality_one_number(made, tmp_path):
    indexed(made, tmp_path), indexed(made, tmp_path, 0, "low.mp4")
    both = in_one_file("") + in_one_file("", "low.mp4", 40_000)
    played = play(
        manifest(tmp_path, ('duration="PT2S"', in_one_file("")), ('duration="PT0S"', ""), ("", both)), abr="fixed"
    )
    assert [(s.rung, s.width) for s in played.segments] == [(1, 128)] * 4 and played.of(Offer)[0].rung == 1


@pytest.mark.parametrize("form", ["nested", "chained", "no range", "each fragment", "apart"])
def test_an_index_is_followed_wherever_it_lies(made, two_rungs, tmp_path, form):
    def sidx(references, offset=0):
        body = struct.pack("!4xIIIIxxH", 1, 1000, 0, offset, len(references))
        body += b"".join(struct.pack("!II4x", size | nested << 31, ms) for size, ms, nested in references)
        return struct.pack("!I4s", 8 + len(body), b"sidx") + body

    data, first, after = indexed(made, tmp_path)
    truth, base = read_by_ffprobe(two_rungs)[1], "<SegmentBase/>"
    cuts = [found.start() - 4 for found in re.finditer(b"moof", data)] + [len(data)]
    plain = [(cuts[n + 1] - cuts[n], 1000, 0) for n in range(4)]
    early, late = data[after : cuts[2]], sidx(plain[2:]) + data[cuts[2] :]
    if form == "nested":
        early = sidx(plain[:2]) + early
        data = data[:first] + sidx([(len(early), 2000, 1), (len(late), 2000, 1)]) + early + late
    elif form == "chained":
        data = data[:first] + sidx([*plain[:2], (len(late), 2000, 1)]) + early + late
    elif form == "apart":
        data, _ = data[:first] + data[after:], (tmp_path / "v.sidx").write_bytes(sidx(plain, first))
        base = f'<SegmentBase><Initialization range="0-{first - 1}"/>'
        base += '<RepresentationIndex sourceURL="v.sidx"/></SegmentBase>'
    (tmp_path / "v.mp4").write_bytes(data)
    if form == "each fragment":
        ffmpeg(tmp_path, "-i", two_rungs, f"-map 0:1 -c copy {FRAGMENTS} v.mp4")
    played = play(manifest(tmp_path, ("", in_one_file(base))))
    assert played.widths == [128] * 4 and played.seconds == approx(4) and not played.notices
    assert played.viewing.bitrate_kbps == approx(truth[4], rel=0.001)


def test_a_plain_file_without_an_index_is_one_segment(two_rungs, tmp_path):
    ffmpeg(tmp_path, "-i", two_rungs, "-map 0:1 -map 0:2 -c copy v.mp4")
    played = play(manifest(tmp_path, ("", in_one_file(""))))
    assert played.seconds == approx(4) and "without an index" in played.notices
    assert played.viewing.bitrate_kbps == approx(read_by_ffprobe(two_rungs)[1][4], rel=0.001)


def test_webm_plays_by_its_cues(two_rungs, tmp_path):
    vp9 = "-c:v libvpx-vp9 -deadline realtime -cpu-used 8 -b:v 50k -vf fps=15 -g 15 -keyint_min 15"
    ffmpeg(tmp_path, "-i", two_rungs, f"-map 0:0 {vp9} -f webm -dash 1 v.webm")
    ffmpeg(
        tmp_path,
        "-f webm_dash_manifest -i v.webm -c copy -map 0 -f webm_dash_manifest -adaptation_sets id=0,streams=0 m.mpd",
    )
    played, [(*_, seconds, _, kbps)] = play(tmp_path / "m.mpd"), read_by_ffprobe(tmp_path / "v.webm")
    assert {(s.width, round(s.fps), s.codec) for s in played.segments} == {(64, 15, "vp9")} and not played.notices
    assert (played.seconds, played.viewing.bitrate_kbps) == approx((seconds, kbps), rel=0.002)
    assert play(edit(tmp_path / "m.mpd", "<Initialization[^>]*>", "")).viewing.segments == played.viewing.segments


def test_a_manifest_that_rounds_its_length_up_ends_with_a_warning(pack):
    played = play(edit(pack("-use_timeline 0"), r'Duration="PT4.0S"', 'Duration="PT4.02S"'))
    assert played.seconds == approx(4) and not played.refusal and not played.viewing.freezes
    assert "promises 0.02 s more video" in played.notices


def test_a_hole_in_the_film_fails_with_its_address(pack, tmp_path):
    path = pack()
    (tmp_path / "chunk-stream1-00002.m4s").unlink()
    assert "chunk-stream1-00002.m4s: status 404" in play(path, abr="fixed").refusal


def test_segments_longer_than_their_template_says_are_scored_by_their_own_length(pack, two_rungs):
    played = play(
        edit(pack("-use_timeline 0 -seg_duration 2"), 'duration="2000000"', 'duration="1000000"'), abr="fixed"
    )
    assert [(s.duration_s, s.fps) for s in played.segments] == [
        (2, 10)
    ] * 2 and "misstates the length" in played.notices
    assert played.viewing.bitrate_kbps == approx(read_by_ffprobe(two_rungs)[1][4], rel=0.001)


def test_a_period_that_ends_inside_a_segment_keeps_that_segments_bit_rate(pack):
    whole = play(path := pack(), abr="fixed")
    played = play(edit(path, r'Duration="PT4.0S"', 'Duration="P0Y0M0DT0H0M2,5S"'), abr="fixed")
    assert played.seconds == approx(2.5) and played.segments[2].bitrate_kbps == whole.segments[2].bitrate_kbps


def test_a_gap_in_a_timeline_is_a_freeze_that_skips(pack):
    path = pack("-media_seg_name $RepresentationID$-$Time$.m4s", streams="-map 0:1")
    played = play(edit(path, r'<S t="0" d="10240" r="3" />', '<S t="0" d="10240"/><S t="20480" d="10240" r="-1"/>'))
    assert played.seconds == approx(3) and "gap" in played.notices
    assert [(stall.position_s, stall.duration_s, stall.skips) for stall in played.viewing.stalls] == [(1, 1, True)]


def test_the_media_has_the_last_word_on_size_frame_rate_and_codec(pack):
    path = edit(edit(pack(), 'width="128" height="96"', 'width="1920" height="1080"'), "10/1", "60")
    played = play(edit(path, r"avc1\.\w+", "hvc1.1"), abr="fixed")
    assert {(e.width, e.height, e.fps, e.codec) for e in played.of(Offer) + played.segments} == {(128, 96, 10, "h264")}
    assert all(f"misstates the {what}" in played.notices for what in ("size", "frame rate", "codec"))


def test_segments_of_filler_are_scored_by_the_manifest_with_a_warning(pack, tmp_path):
    path = pack(streams="-map 0:1")
    for chunk in tmp_path.glob("chunk-*"):
        chunk.write_bytes(bytes(12_500))
    played = play(path)
    assert (played.seconds, played.viewing.bitrate_kbps) == approx((4, 100)) and "filler" in played.notices


@pytest.mark.parametrize(
    ("keys", "remark"),
    [
        ({"rung": "5"}, "there is no rung 5"),
        ({"rung": "720p"}, "no rung is near 720p"),
        ({"rung": "2Mbit"}, "no rung is near 2000 kbit/s"),
        ({"buffer": "2.5s", "max_buffer": "2.5s"}, "less than `buffer`"),
        ({"max_buffer": "1s"}, "holds one segment at most"),
    ],
)
def test_a_setting_that_cannot_be_met_is_named(pack, keys, remark):
    assert remark in play(pack(), **keys).notices


@pytest.mark.parametrize(("buffer_s", "segments"), [(0, 1), (3, 3), (20, 4)])
def test_play_starts_once_the_buffer_or_the_whole_film_is_there(pack, tmp_path, buffer_s, segments):
    played = play(pack(streams="-map 0:1"), bps=1e6, buffer=f"{buffer_s}s")
    files = [tmp_path / "m.mpd", tmp_path / "init-stream0.m4s", *sorted(tmp_path.glob("chunk-*"))[:segments]]
    assert played.viewing.first_picture_s == approx(sum(file.stat().st_size for file in files) * 8 / 1e6, abs=1e-5)
    assert played.viewing.end.time_s == approx(played.viewing.first_picture_s + 4, abs=1e-5) and not played.notices
    assert len(played.of(Switch)) == 1


@pytest.mark.parametrize("offset", [False, True])
def test_a_recording_of_a_live_stream_plays_though_its_timeline_starts_late(pack, offset):
    def later(found):
        ticks = 1000 * int(found[1])
        return f'timescale="{found[1]}"' + f' presentationTimeOffset="{ticks}"' * offset + f'{found[2]}t="{ticks}"'

    played = play(edit(pack(), r'timescale="(\d+)"(.*?)t="0"', later), abr="throughput")
    assert played.widths == [64, 128, 128, 128] and played.seconds == approx(4, abs=0.05) and not played.notices
