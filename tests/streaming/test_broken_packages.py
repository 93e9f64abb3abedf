"""Packages whose segments are damaged or missing. The video lasts 4 s, in segments of 1 s at 10 frames a second."""

import functools
import shutil
from pathlib import PurePath
from random import Random

import pytest
from pytest import approx

from testbed.protocols.indexes import boxes
from tests.streaming.packages import DASH, HLS, RUN_S, edit, ffmpeg, play

VP9 = "-c:v libvpx-vp9 -deadline realtime -cpu-used 8 -b:v 150k -g 10 -keyint_min 10"
BOTH = "-map 0:1 -map 0:2"
# How each is made, and the name of its third segment.
FORMATS = {
    "mp4": (f"-map 0:1 -c copy {DASH} m.mpd", "chunk-stream0-00003.m4s"),
    "mp4 audio": (f"{BOTH} -c copy {DASH} m.mpd", "chunk-stream1-00003.m4s"),
    "mp4 chunks": (f"-map 0:1 -c copy {DASH} -streaming 1 m.mpd", "chunk-stream0-00003.m4s"),
    "ts": (f"-map 0:1 -c copy {HLS} m.m3u8", "m2.ts"),
    "ts with audio": (f"{BOTH} -c copy {HLS} m.m3u8", "m2.ts"),
    "ts audio": (
        f"{BOTH} -c copy {HLS} -var_stream_map v:0,agroup:a|a:0,agroup:a -master_pl_name m.m3u8 p%v.m3u8",
        "p12.ts",
    ),
    "webm": (f"-map 0:1 {VP9} {DASH} -dash_segment_type webm m.mpd", "chunk-stream0-00003.webm"),
    "webm audio": (f"{BOTH} {VP9} -c:a libopus {DASH} -dash_segment_type webm m.mpd", "chunk-stream1-00003.webm"),
}
DAMAGE = {
    "half": lambda data: data[: len(data) // 2 | 1],
    "half, in whole TS packets": lambda data: data[: len(data) // 376 * 188],
    "last byte": lambda data: data[:-1],
    "empty": lambda data: b"",
    "garbage": lambda data: Random(1).randbytes(len(data)),
    "zeros": lambda data: bytes(len(data)),
    "web page": lambda data: b"<!DOCTYPE html><html><body>Service unavailable</body></html>",
}


@pytest.fixture(scope="module")
def made(two_rungs, tmp_path_factory):
    @functools.cache
    def once(words):
        folder = tmp_path_factory.mktemp("package")
        ffmpeg(
            folder,
            "-i",
            two_rungs,
            *(PurePath(word.replace("|", " ")) if "|" in word else word for word in words.split()),
        )
        return folder

    return once


@pytest.fixture
def package(made, tmp_path):
    """Gives the manifest and the third segment."""

    def copied(name, options=""):
        words, third = FORMATS[name]
        *head, last = words.split()
        shutil.copytree(made(" ".join([*head, *options.split(), last])), tmp_path, dirs_exist_ok=True)
        return next(tmp_path.glob("m.m*")), tmp_path / third

    return copied


def assert_fails_at(manifest, segment, kind="broken_segment", most_s=2.1):
    played = play(manifest)
    assert (played.failure.kind, played.failure.by_network) == (kind, False)
    assert segment.name in played.failure.cause
    assert 1.8 < played.failure.time_s - played.viewing.first_picture_s < most_s
    assert played.viewing.end.time_s == RUN_S


@pytest.mark.parametrize("name", FORMATS)
def test_an_intact_package_plays_to_its_end(package, name):
    played = play(package(name)[0])
    assert not played.refusal
    assert not played.viewing.freezes
    assert played.seconds == approx(4, abs=0.05)


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("name", FORMATS)
def test_a_damaged_segment_fails_the_player_once_its_buffer_has_played(package, name, damage):
    manifest, third = package(name)
    third.write_bytes(DAMAGE[damage](third.read_bytes()))
    assert_fails_at(manifest, third, most_s=2.8)


@pytest.mark.parametrize("damage", ["half", "empty", "garbage", "web page"])
@pytest.mark.parametrize("name", ["mp4", "ts", "webm"])
def test_a_package_of_nothing_but_damaged_segments_never_starts(package, name, damage):
    manifest, third = package(name)
    for path in set(third.parent.glob(f"*{third.suffix}")) - set(third.parent.glob("init*")):
        path.write_bytes(DAMAGE[damage](path.read_bytes()))
    played = play(manifest)
    assert played.failure.kind == "broken_segment"
    assert not played.segments


def test_a_segment_whose_mdat_is_smaller_than_its_index_says_fails(package):
    manifest, third = package("mp4")
    data = third.read_bytes()
    *_, mdat = boxes(data)
    third.write_bytes(data[: mdat.start] + (5000).to_bytes(4) + data[mdat.start + 4 : mdat.start + 5000])
    assert_fails_at(manifest, third)


@pytest.mark.parametrize("name", ["mp4", "ts"])
def test_a_segment_whose_second_half_was_never_written_fails(package, name):
    manifest, third = package(name)
    data = third.read_bytes()
    third.write_bytes(data[: len(data) // 2].ljust(len(data), b"\0"))
    assert_fails_at(manifest, third)


def test_a_segment_that_is_cut_between_two_chunks_fails(package):
    manifest, third = package("mp4 chunks")
    data = third.read_bytes()
    ends = [box.end for box in boxes(data) if box.kind == b"mdat"]
    third.write_bytes(data[: ends[4]])
    assert_fails_at(manifest, third, most_s=2.6)


def frame_starts(data):
    """Where each frame begins in MPEG-TS, whose video FFmpeg gives PID 256."""
    return [at for at in range(0, len(data), 188) if data[at + 1 : at + 3] == b"\x41\x00"]


def test_mpeg_ts_that_is_cut_between_two_frames_fails_by_its_continuity_counter(package):
    manifest, third = package("ts")
    data = third.read_bytes()
    # The counter has four bits, so it cannot show the loss of a multiple of 16 packets.
    cuts = [at for at in frame_starts(data)[1:8] if (len(data) - at) // 188 % 16]
    assert cuts
    for at in cuts:
        third.write_bytes(data[:at])
        assert_fails_at(manifest, third, most_s=3.1)


def test_mpeg_ts_with_packets_missing_inside_fails(package):
    manifest, third = package("ts")
    data = third.read_bytes()
    third.write_bytes(data[: 188 * 20] + data[188 * 45 :])
    assert_fails_at(manifest, third)


def test_a_last_segment_of_a_few_mpeg_ts_packets_is_whole(tmp_path):
    ffmpeg(tmp_path, f"-f lavfi -i color=s=64x48:r=10:d=2.2 -c:v libx264 -preset veryfast -g 10 {HLS} m.m3u8")
    played = play(tmp_path / "m.m3u8")
    assert not played.failure
    assert played.seconds == approx(2.2)


def test_packed_audio_that_is_cut_short_fails(package, two_rungs, tmp_path):
    manifest, _ = package("ts audio")
    ffmpeg(tmp_path, "-i", two_rungs, "-map 0:2 -c copy -f segment -segment_time 1 -segment_list p1.m3u8 a%d.aac")
    assert not play(manifest).failure
    third = tmp_path / "a2.aac"
    third.write_bytes(third.read_bytes()[:5001])
    assert_fails_at(manifest, third)


@pytest.mark.parametrize("name", ["mp4", "ts", "webm"])
def test_a_segment_that_repeats_the_one_before_fails(package, name):
    manifest, third = package(name)
    names = sorted(third.parent.glob(f"*{third.suffix}"))
    shutil.copy(names[names.index(third) - 1], third)
    assert_fails_at(manifest, third)


def test_a_slate_may_repeat_after_a_discontinuity(package):
    manifest, third = package("ts")
    shutil.copy(third.with_name("m1.ts"), third)
    assert not play(edit(manifest, "m1.ts\n", "m1.ts\n#EXT-X-DISCONTINUITY\n")).failure


@pytest.mark.parametrize("name", ["mp4", "mp4 audio", "ts"])
def test_a_stream_whose_second_half_is_missing_fails(package, name):
    manifest, third = package(name)
    for path in third.parent.glob(f"{third.stem[:-1]}?{third.suffix}"):
        if path >= third:
            path.unlink()
    assert_fails_at(manifest, third, "http_error")


def test_a_whole_last_segment_that_is_missing_is_frozen_time(package):
    manifest, third = package("ts")
    third.with_name("m3.ts").unlink()
    played = play(manifest)
    assert not played.failure
    assert [freeze.length_s for freeze in played.viewing.freezes] == approx([1])


@pytest.mark.parametrize(("gaps", "frozen_s"), [("1", 1), ("12", 2), ("23", 2)])
def test_segments_that_are_marked_as_gaps_are_frozen_time(package, gaps, frozen_s):
    manifest, _ = package("ts")
    played = play(edit(manifest, rf"(m[{gaps}]\.ts)", r"#EXT-X-GAP\n\1"))
    assert [freeze.length_s for freeze in played.viewing.freezes] == approx([frozen_s])
    assert played.seconds == approx(4 - frozen_s)


def test_a_stall_that_runs_into_a_gap_is_one_freeze(package):
    manifest, _ = package("ts")
    played = play(edit(edit(manifest, r"#EXTINF[^\n]*\nm3.ts\n", ""), "m1.ts", "#EXT-X-GAP\nm1.ts"), bps=100e3)
    [freeze] = played.viewing.freezes
    assert freeze.length_s > 1.5


def test_a_timeline_that_stops_halfway_through_its_period_is_frozen_time(package):
    manifest, _ = package("mp4")
    played = play(edit(manifest, 'r="3"', 'r="1"'))
    assert [freeze.length_s for freeze in played.viewing.freezes] == approx([2])


def scenario(manifest, duration, link="10Mbit"):
    server = f"server: {{protocol: dash, folder: {manifest.parent}}}"
    return (
        f"duration: {duration}\n{server}\nlink: {{down: {{rate: {link}}}}}\nclients: [{{screen: 128x96, buffer: 1s}}]"
    )


@pytest.mark.parametrize("link", ["100kbit", "10Mbit"])
def test_a_run_with_a_truncated_segment_is_valid_and_scores_below_the_intact_package(bench, package, link):
    manifest, third = package("mp4")
    intact = bench.virtual(scenario(manifest, "9s", link))
    third.write_bytes(third.read_bytes()[:3000])
    broken = bench.virtual(scenario(manifest, "9s", link))
    outcome = broken.record.outcome("viewer")
    assert (broken.record.status, broken.record.valid, broken.record.duration_s) == ("done", True, 9)
    assert (outcome.name, outcome.kind, outcome.by_link) == ("playback_failure", "broken_segment", False)
    assert broken.measures["mos"] < intact.measures["mos"]
    assert broken.measures["played_s"] == approx(2)


def test_a_failure_that_the_run_ends_before_is_a_warning(bench, package):
    manifest, third = package("mp4")
    third.unlink()
    run = bench.virtual(scenario(manifest, "1.5s"))
    assert not run.events("failure")
    assert [(event["kind"], event["refused"]) for event in run.events("trouble")] == [("http_error", False)]
