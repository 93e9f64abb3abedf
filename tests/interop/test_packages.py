"""FFmpeg reads our DASH and HLS, and our player plays FFmpeg's."""

import json
import subprocess
import sys

import pytest

from testbed.media import cache, packaging
from testbed.media.clip import VIDEO_FILE
from testbed.scenario.media import Media
from testbed.scenario.packages import find_manifest
from testbed.scenario.schema import Settings
from tests.streaming.packages import play
from tests.support import need


@pytest.mark.parametrize("codec", ["h264", "h265"])
def test_ffmpeg_reads_our_dash_and_hls_and_finds_the_looped_clips_pictures(codec):
    need("ffmpeg")
    ladder = [{"size": "64x48", "fps": "5", "bitrate": "50kbit"}, {"size": "128x72", "bitrate": "200kbit"}]
    media = {"codec": codec, "b_frames": "2", "ladder": ladder}
    settings = Settings.model_validate({"name": "a", "duration": "3s", "server": {"protocol": "dash"}, "media": media})
    clips = list(map(cache.prepare, cache.recipes_for(settings)))
    folder = packaging.package(clips, 2, 6)

    def pictures(path, stream):
        words = [
            "ffmpeg",
            "-v",
            "error",
            "-i",
            path,
            "-map",
            f"0:{stream}",
            "-fps_mode",
            "passthrough",
            "-f",
            "framecrc",
            "-",
        ]
        return [line.split()[-1] for line in subprocess.check_output(words, text=True).splitlines() if line[0] != "#"]

    for manifest in ("manifest.mpd", "master.m3u8"):
        for number, clip in enumerate(reversed(clips)):
            assert pictures(folder / manifest, f"v:{number}") == pictures(clip / VIDEO_FILE, "v") * 2
        assert len(pictures(folder / manifest, "a:0")) == pytest.approx(6 * 31.25, abs=3)
    assert len(list(folder.glob("chunk-stream0-*"))) == len(list(folder.glob("chunk-stream1-*"))) == 3


def test_a_rung_that_is_pinned_by_its_rate_is_the_same_over_dash_and_hls():
    media = {"size": "64x48", "ladder": ["88kbit", "176kbit", "265kbit"]}
    settings = Settings.model_validate({"name": "a", "duration": "2s", "server": {"protocol": "dash"}, "media": media})
    folder = packaging.package(list(map(cache.prepare, cache.recipes_for(settings))), 1, 2)
    runs = [
        play(folder / name, our_own=own, rung="176kbit")
        for name in ("manifest.mpd", "master.m3u8")
        for own in (True, False)
    ]
    assert all(run.viewing.segments == runs[0].viewing.segments and not run.notices for run in runs)
    assert {segment.rung for run in runs for segment in run.segments} == {1}


def test_the_manifest_is_found_in_a_packagers_own_folder(tmp_path):
    (tmp_path / "output").mkdir()
    for name in ("Stream.MPD", "._Stream.MPD"):
        (tmp_path / "output" / name).touch()
    assert find_manifest(str(tmp_path), "dash", None) == "output/Stream.MPD"


@pytest.fixture
def packaged(tmp_path):
    """By Debian's FFmpeg: byte ranges in one file, and MPEG-TS; and by hand, an index."""
    need("ffmpeg")
    clip = (
        cache.prepare(cache.recipe_for(Media.model_validate({"size": "128x96", "bitrate": "300kbit"}), 3)) / VIDEO_FILE
    )
    (folder := tmp_path / "my package").mkdir()
    for words in (
        "-f dash -single_file 1 -seg_duration 1 ranges.mpd",
        "-f hls -hls_time 1 -hls_playlist_type vod ts.m3u8",
        "-an -movflags dash+global_sidx+frag_keyframe+empty_moov indexed.mp4",
    ):
        subprocess.run(["ffmpeg", "-v", "error", "-i", clip, "-c", "copy", *words.split()], cwd=folder, check=True)
    data = (folder / "indexed.mp4").read_bytes()
    index, media = data.index(b"sidx") - 4, data.index(b"moof") - 4
    (folder / "indexed.mpd").write_text(
        '<MPD mediaPresentationDuration="PT3S"><Period>'
        '<AdaptationSet mimeType="video/mp4"><Representation bandwidth="1">'
        f'<BaseURL>indexed.mp4</BaseURL><SegmentBase indexRange="{index}-{media - 1}">'
        f'<Initialization range="0-{index - 1}"/></SegmentBase></Representation></AdaptationSet></Period></MPD>'
    )
    return folder


@pytest.mark.live
@pytest.mark.parametrize("manifest", ["ranges.mpd", "indexed.mpd", "ts.m3u8"])
def test_a_folder_that_is_already_packaged_plays_to_its_end(bench, packaged, manifest):
    protocol = "dash" if manifest.endswith("mpd") else "hls"
    run = bench.live(f"duration: 20s\nserver: {{protocol: {protocol}, folder: my package, manifest: {manifest}}}")
    segments = run.events("segment")
    assert [(s["duration_s"], s["width"], s["fps"]) for s in segments] == [
        (pytest.approx(1, abs=0.04), 128, pytest.approx(15, abs=0.6))
    ] * 3
    assert (
        run.events("end")[0]["time_s"] == pytest.approx(3 + run.measures["startup_s"], abs=0.1) and not run.record.media
    )


@pytest.mark.live
@pytest.mark.parametrize(
    ("path", "kind"), [("ranges.mpd", "no_byte_ranges"), ("lost.mpd", "http_error"), ("indexed.mp4", "broken_manifest")]
)
def test_a_server_of_ones_own_that_cannot_serve_fails_the_player_with_the_cause(bench, packaged, path, kind):
    words = [sys.executable, "-m", "http.server", "-d", str(packaged), "-b", "$server", "8000"]
    run = bench.once(
        f"duration: 60s\nserver: {json.dumps({'protocol': 'dash', 'command': words, 'url': f'http://$server:8000/{path}'})}"
    )
    assert run.record.status == "done" and run.record.outcome("viewer").kind == kind
