"""The live origin's logic. FFmpeg's libraries read its fragments, and the library m3u8 its playlists."""

import io
import re
from datetime import UTC, datetime
from itertools import pairwise

import av
import m3u8
import pytest

from testbed.engines.programme import programme_of
from testbed.errors import InputError
from testbed.media import packaging
from testbed.media.clip import VIDEO_FILE
from testbed.streaming.live.broadcast import Broadcast

EPOCH_S = 1_800_000_000.0


@pytest.fixture
def on_air(bench):
    def make(media="", live="low-latency", duration="4s"):
        text = f"duration: {duration}\nserver: {{live: {live}}}\nclients: [{{command: [x, $url]}}]\n"
        job = bench.job(text + f"media: {{size: 64x48, ladder: [60kbit], {media}}}", "virtual")
        return Broadcast(programme_of(job), EPOCH_S, "http://origin"), job

    return make


def body(broadcast, now_s, name, **query):
    status, chunks = broadcast.answer(now_s, name, query)
    assert status == 200
    return b"".join(chunk.make(chunk.due_s) for chunk in chunks)


def listed(broadcast, now_s, name="v0", **query):
    return m3u8.loads(body(broadcast, now_s, f"{name}.m3u8", **query).decode())


def decoded(source):
    with av.open(source) as container:
        return [(frame.time, frame.to_ndarray().tobytes()) for frame in container.decode(video=0)]


@pytest.mark.parametrize(
    "media", ["fps: 10", "fps: 24, b_frames: 3", "fps: 29.97", "fps: 10, codec: h265, b_frames: 2"]
)
@pytest.mark.parametrize("live", ["true", "low-latency"])
def test_each_picture_is_the_clips_at_its_time_of_capture_across_the_loop(on_air, media, live):
    broadcast, job = on_air(media, live)
    clip, playlist = decoded(str(job.clips[0] / VIDEO_FILE)), listed(broadcast, 11)
    names = [playlist.segment_map[0].uri, *(segment.uri for segment in playlist.segments if segment.uri)]
    seen, step_s = decoded(io.BytesIO(b"".join(body(broadcast, 11, name) for name in names))), clip[1][0] - clip[0][0]
    first_s = playlist.segments[0].program_date_time.timestamp() - EPOCH_S
    assert len(seen) > 3 * len(clip) and first_s < 0
    for count, (time_s, picture) in enumerate(seen):
        assert time_s - seen[0][0] == pytest.approx(count * step_s, abs=0.002)
        assert picture == clip[(round(first_s / step_s) + count) % len(clip)][1]


@pytest.mark.parametrize("codec", ["h264", "h265"])
def test_codecs_are_named_as_ffmpeg_names_them(on_air, codec):
    broadcast, job = on_air(f"codec: {codec}")
    theirs = re.findall('codecs="(.*?)"', (packaging.package(job.clips, 2, 2) / "manifest.mpd").read_text())
    ours = re.findall('codecs="(.*?)"', body(broadcast, 0, "manifest.mpd").decode())
    # Before version 8, FFmpeg gives only the first four letters for H.265.
    assert len(ours) == 2 and all(a.lower().startswith(b.lower()) for a, b in zip(ours, theirs, strict=True))


def test_sound_runs_on_without_a_gap_and_keeps_up_with_the_pictures(on_air):
    broadcast, _ = on_air()
    playlist = listed(broadcast, 86_000, "a")
    names = ["a-init.m4s", *(segment.uri for segment in playlist.segments if segment.uri)]
    with av.open(io.BytesIO(b"".join(body(broadcast, 86_000, name) for name in names))) as container:
        stamps = [frame.pts for frame in container.decode(audio=0)]
    assert {b - a for a, b in pairwise(stamps)} == {1024}
    dates = [one.segments[0].program_date_time for one in (playlist, listed(broadcast, 86_000))]
    assert abs((dates[0] - dates[1]).total_seconds()) <= 0.032


def test_a_segment_comes_chunk_by_chunk_as_each_is_captured(on_air):
    broadcast, _ = on_air()
    mpd = body(broadcast, 0, "manifest.mpd").decode()
    began_s = datetime.fromisoformat(re.search('availabilityStartTime="(.*?)"', mpd)[1]).timestamp()
    number = round((EPOCH_S + 10 - began_s) / 2)
    assert 'availabilityTimeOffset="1.6"' in mpd
    due_s = [chunk.due_s for chunk in broadcast.answer(10.5, f"v0-{number}.m4s", {}).chunks]
    assert due_s == pytest.approx([10.5, 10.8, 11.2, 11.6, 12])
    assert body(broadcast, 10.5, "time").decode() == datetime.fromtimestamp(EPOCH_S + 10, UTC).strftime("%FT%T.500Z")
    for name in (f"v0-{number + 2}.m4s", f"v0-{number - 18}.m4s", f"v0-{number}-5.m4s", "v1.m3u8", "../v0-init.m4s"):
        assert broadcast.answer(10.5, name, {}).status == 404


@pytest.mark.parametrize("fps", [5, 24, 25])
def test_a_playlist_keeps_the_rules_for_parts(on_air, fps):
    broadcast, _ = on_air(f"fps: {fps}")
    for name in ("v0", "a"):
        playlist = listed(broadcast, 10.9, name)
        target_s, parts = playlist.part_inf.part_target, [part for s in playlist.segments for part in s.parts]
        assert playlist.server_control.part_hold_back >= 3 * target_s and len(parts) == 17
        assert all(0.85 * target_s <= part.duration <= target_s for part in parts)
        assert all(round(segment.duration) <= playlist.target_duration for segment in playlist.segments[:-1])
        whole = playlist.segments[-2]
        assert body(broadcast, 11, whole.uri) == b"".join(body(broadcast, 11, part.uri) for part in whole.parts)
        assert whole.parts[0].independent == "YES"


def test_a_reload_and_the_hinted_part_wait_until_that_part_is_made(on_air):
    broadcast, _ = on_air()
    playlist = listed(broadcast, 10.9)
    hinted, number = playlist.preload_hint.uri, playlist.media_sequence + len(playlist.segments) - 1
    asked = {"_HLS_msn": str(number), "_HLS_part": "2"}
    for name, query in ((hinted, {}), ("v0.m3u8", asked)):
        assert [chunk.due_s for chunk in broadcast.answer(10.9, name, query).chunks] == pytest.approx([11.2])
    assert listed(broadcast, 10.9, **asked).segments[-1].parts[-1].uri == hinted
    assert broadcast.answer(10.9, "v0.m3u8", {"_HLS_msn": str(number)}).chunks[0].due_s == pytest.approx(12)
    for query in ({"_HLS_part": "1"}, {"_HLS_msn": "x"}, {"_HLS_msn": str(number + 3)}, asked | {"_HLS_part": "-1"}):
        assert broadcast.answer(10.9, "v0.m3u8", query).status == 400


def test_a_clip_that_is_too_short_to_loop_is_refused(on_air, tmp_path):
    _, job = on_air(duration="1s")
    (tmp_path / "short.mp4").write_bytes((job.clips[0] / VIDEO_FILE).read_bytes())
    with pytest.raises(InputError, match="shorter than one"):
        on_air("source: short.mp4, keyframe_interval: 2s")
