"""HLS as packagers write it. The film lasts 4 s, and its rungs are 64 and 128 wide."""

import re
import shutil

import pytest
from pytest import approx

from testbed.results.events import Offer, Switch
from tests.streaming.packages import HLS, edit, ffmpeg, play, read_by_ffprobe

LOW, HIGH = "BANDWIDTH=140000,RESOLUTION=64x48", "BANDWIDTH=260000,RESOLUTION=128x96"
SOUND = '#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="{}",NAME="n",{}'


@pytest.fixture(scope="module")
def playlists(two_rungs, tmp_path_factory):
    """`low` and `high` hold sound, `mute0` and `mute1` none; `sound` is in MPEG-TS, and `packed` bare."""
    folder, maps = tmp_path_factory.mktemp("hls"), {"low": "02", "high": "12", "mute0": "0", "mute1": "1", "sound": "2"}
    outputs = [
        f"{' '.join(f'-map 0:{n}' for n in streams)} -c copy {HLS} {name}.m3u8" for name, streams in maps.items()
    ]
    packed = "-map 0:2 -c copy -f segment -segment_time 1 -segment_list packed.m3u8 packed%d.aac"
    ffmpeg(folder, "-i", two_rungs, *outputs, packed)
    return folder


@pytest.fixture
def site(playlists, tmp_path):
    return shutil.copytree(playlists, tmp_path / "site")


def master(site, *variants, head=""):
    lines = [f"#EXT-X-STREAM-INF:{told}\n{name}.m3u8" for name, told in variants]
    (path := site / "m.m3u8").write_text("\n".join(["#EXTM3U", head, *lines]))
    return path


def test_sound_and_the_framing_of_mpeg_ts_are_not_video(site, two_rungs):
    played = play(site / "low.m3u8")
    # MPEG-TS repeats the parameter sets, and has a delimiter before each picture.
    assert played.viewing.bitrate_kbps == approx(read_by_ffprobe(two_rungs)[0][4] + 0.8, abs=0.3)
    assert played.seconds == approx(4) and not played.notices


@pytest.mark.parametrize(
    "told",
    [
        (LOW, HIGH, "BANDWIDTH=100000"),
        (LOW, HIGH, 'BANDWIDTH=100000,RESOLUTION=0x0,CODECS="mp4a.40.2"'),
        (LOW, HIGH, "BANDWIDTH=900000"),
        ("BANDWIDTH=140000", "BANDWIDTH=260000", "BANDWIDTH=100000"),
        ("BANDWIDTH=140000", "BANDWIDTH=260000", "BANDWIDTH=900000"),
        (LOW, HIGH, "BANDWIDTH=100000,RESOLUTION=32x24"),
        ("", "", ""),
    ],
)
def test_a_variant_of_sound_alone_is_passed_over(site, told):
    played = play(master(site, *zip(("low", "high", "sound"), told, strict=True)), abr="throughput")
    assert played.widths[1:] == [128] * 3 and "skips a variant without video" in played.notices
    assert played.of(Offer)[0].rung == played.segments[-1].rung == 1 and played.of(Offer)[0].width == 128


def test_sound_alone_is_refused(site):
    assert "without video" in play(site / "sound.m3u8").refusal


@pytest.mark.parametrize("sound", ["", "sound", "packed"])
@pytest.mark.parametrize(("rung", "width"), [("160kbit", 128), ("40kbit", 64), ("96p", 128), ("48p", 64), ("0", 64)])
def test_a_pinned_rung_goes_by_the_video_alone(site, sound, rung, width):
    names, group = (("mute0", "mute1"), ',AUDIO="a"') if sound else (("low", "high"), "")
    told = f"BANDWIDTH=136000{group}", f"BANDWIDTH=256000{group}"
    head = SOUND.format("a", f'URI="{sound}.m3u8"') * bool(sound)
    played = play(master(site, *zip(names, told, strict=True), head=head), rung=rung)
    assert (
        played.widths == [width] * 4 and played.seconds == approx(4) and len(played.names("audio")) >= 4 * bool(sound)
    )
    assert [e.bitrate_kbps for e in played.of(Switch)] == [approx({64: 40, 128: 160}[width], abs=12)]


def test_variants_that_are_listed_again_are_one_rung_each(site):
    head = "\n".join(
        [
            SOUND.format("a", 'URI="other-language.m3u8"'),
            SOUND.format("a", 'DEFAULT=YES,URI="sound.m3u8"'),
            SOUND.format("b", 'URI="surround.m3u8"'),
            '#EXT-X-I-FRAME-STREAM-INF:URI="keys.m3u8"',
        ]
    )
    variants = [("http://elsewhere/mute0", f'{LOW},AUDIO="a"'), ("gone", f'{HIGH},AUDIO="a"')]
    variants += [("mute0", f'{LOW},AUDIO="a"'), ("mute1", f'{HIGH},AUDIO="a"')]
    variants += [("mute0", 'BANDWIDTH=440000,AUDIO="b"'), ("mute1", 'BANDWIDTH=560000,AUDIO="b"')]
    played = play(master(site, *variants, head=head), abr="throughput")
    assert [s.rung for s in played.segments] == [0, 1, 1, 1] and played.names("audio")[0] == "sound0.ts"
    assert all(words in played.notices for words in ("a backup is played", "other sound tracks", "trick play"))


def test_each_variant_has_its_own_sound_and_a_default_without_an_address_is_inside_it(site):
    head = [SOUND.format("a", "DEFAULT=YES"), SOUND.format("a", 'URI="x.m3u8"'), SOUND.format("b", 'URI="sound.m3u8"')]
    path = master(site, ("low", f'{LOW},AUDIO="a"'), ("mute1", f'{HIGH},AUDIO="b"'), head="\n".join(head))
    played = play(path, abr="throughput")
    assert played.widths == [64, 128, 128, 128] and played.names("audio")[:2] == ["sound1.ts", "sound2.ts"]


def test_a_change_of_the_initialization_plays(two_rungs, tmp_path):
    parts = [
        f"-map 0:{n} -c copy {HLS} -hls_segment_type fmp4 -hls_fmp4_init_filename {n}.mp4 p{n}.txt" for n in (0, 1)
    ]
    ffmpeg(tmp_path, "-i", two_rungs, *parts)
    first, second = ((tmp_path / f"p{n}.txt").read_text() for n in (0, 1))
    text = first.replace("#EXT-X-ENDLIST", "#EXT-X-DISCONTINUITY") + second[second.index("#EXT-X-MAP") :]
    (tmp_path / "m.m3u8").write_text(text)
    played = play(tmp_path / "m.m3u8")
    assert played.widths == [64] * 4 + [128] * 4 and played.seconds == approx(8) and not played.notices


@pytest.mark.parametrize("told", ["0", "2", "1.4", "-1.6"])
def test_a_false_length_of_segments_gives_way_to_the_medias(site, told):
    right = play(site / "high.m3u8")
    played = play(edit(site / "high.m3u8", "EXTINF:1.000000,", f"EXTINF:{told}"))
    assert [(s.duration_s, s.bitrate_kbps, s.fps) for s in played.segments] == [
        (1, s.bitrate_kbps, 10) for s in right.segments
    ]
    assert "misstates the length" in played.notices


@pytest.mark.parametrize(
    ("pattern", "new"),
    [
        (r"(#EXTINF[^\n]*\n)(#EXT-X-BYTERANGE[^\n]*\n)", r"\2\1"),
        (r"(#EXT-X-MAP[^\n]*\n)(#EXTINF[^\n]*\n)", r"\2\1"),
        (r"(\.m4s\n#EXTINF[^@]*)@\d+", r"\1"),
    ],
    ids=["the range first", "the map last", "no offsets"],
)
def test_byte_ranges_are_followed_however_they_are_written(two_rungs, tmp_path, pattern, new):
    ffmpeg(tmp_path, "-i", two_rungs, f"-map 0:1 -c copy {HLS} -hls_segment_type fmp4 -hls_flags single_file m.m3u8")
    right = play(tmp_path / "m.m3u8")
    assert play(edit(tmp_path / "m.m3u8", pattern, new)).asked == right.asked and right.seconds == approx(4)


def test_a_still_picture_at_the_end_of_a_segment_counts_as_film(two_rungs, tmp_path):
    held = r"-vf select='not(between(t,1.45,1.95))' -fps_mode vfr -force_key_frames 1,2,3 -bf 0 -preset ultrafast"
    ffmpeg(tmp_path, "-i", two_rungs, f"-map 0:0 {held} {HLS} m.m3u8")
    played = play(tmp_path / "m.m3u8")
    assert played.seconds == approx(4, abs=0.01) and not played.notices


def test_variants_that_are_cut_at_other_times_play_each_moment_once(site, two_rungs):
    ffmpeg(site, "-i", two_rungs, f"-map 0:1 -preset ultrafast -g 15 {HLS} -hls_time 1.5 odd.m3u8")
    played = play(master(site, ("mute0", LOW), ("odd", HIGH)), abr="throughput")
    assert [(s.width, s.duration_s) for s in played.segments] == [(64, 1), (128, 0.5), (128, 1.5), (128, 1)]


def test_a_segment_that_is_marked_as_a_gap_is_not_fetched(site):
    (site / "low1.ts").unlink()
    played = play(edit(site / "low.m3u8", "low1.ts", "#EXT-X-GAP\nlow1.ts"))
    assert played.seconds == approx(3) and "gap" in played.notices and not played.refusal


@pytest.mark.parametrize(("offset", "seconds"), [("1.5", 2.5), ("-1", 1), ("99", 4)])
def test_play_starts_where_the_playlist_says(site, offset, seconds):
    played = play(master(site, ("low", LOW), head=f"#EXT-X-START:TIME-OFFSET={offset},PRECISE=YES"))
    assert played.seconds == approx(seconds)


@pytest.mark.parametrize("form", ["", "no iv", "inline"])
def test_aes_128_is_decrypted(site, two_rungs, form):
    (site / "k.bin").write_bytes(b"0123456789abcdef")
    (site / "key.txt").write_text("k.bin\nk.bin\n")
    keys = "-hls_key_info_file key.txt -hls_flags periodic_rekey -start_number 7"
    ffmpeg(site, "-i", two_rungs, f"-map 0:0 -map 0:2 -c copy {HLS} {keys} m.m3u8")
    path = edit(site / "m.m3u8", r",IV=\w+", "") if form == "no iv" else site / "m.m3u8"
    played = play(edit(path, "k.bin", "data:text/plain;base64,MDEyMzQ1Njc4OWFiY2RlZg==") if form == "inline" else path)
    assert played.viewing.segments == play(site / "low.m3u8").viewing.segments
    assert played.names("key") == ["k.bin"] * (form != "inline")


def test_a_playlist_plays_however_it_was_typed(site):
    (site / "my clips").mkdir()
    for path in site.glob("low*.ts"):
        path.rename(site / "my clips" / path.name)
    text = re.sub("\nlow", r"\n#EXT-X-PROGRAM-DATE-TIME:today\n\n {$in}\\low", (site / "low.m3u8").read_text())
    text = text.replace("#EXT-X-VERSION:3", '#EXT-X-DEFINE:IMPORT="in"').replace("0,\n", "0,caf\xe9\n")
    (site / "low.m3u8").write_bytes(b"\xef\xbb\xbf" + text.replace("\n", "\r\n").encode("latin-1"))
    told = 'PROGRAM-ID=x, BANDWIDTH=1.4e5, RESOLUTION="64X48", FRAME-RATE=n/a, CODECS="mp4a.40.2"'
    played = play(master(site, ("low", told), head='#EXT-X-DEFINE:QUERYPARAM="in"'), query="?in=my%20clips")
    assert played.widths == [64] * 4 and not played.notices
