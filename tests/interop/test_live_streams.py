"""Live streams between the testbed and other people's players and packagers."""

import json
import shutil
import subprocess
import sys
from itertools import pairwise
from statistics import median

import av
import pytest

from testbed.engines.live.players import hlsjs
from testbed.media.clip import VIDEO_FILE
from tests.support import ROOT, need

pytestmark = [pytest.mark.live, pytest.mark.peers]
MEDIA = "media: {size: 160x120, fps: 25, ladder: [100kbit, 300kbit]}"
LINK = "link: {down: {rate: 3Mbit, delay: 10ms}}"
SETS = ["-f", "dash", "-seg_duration", "1", "-window_size", "6", "-adaptation_sets", "id=0,streams=v id=1,streams=a"]
VARIANTS = ["-var_stream_map", "v:0,agroup:a v:1,agroup:a a:0,agroup:a", "-master_pl_name", "m.m3u8", "s%v.m3u8"]
PACKAGERS = {
    "timeline": [*SETS, "m.mpd"],
    "numbers": [*SETS, "-use_timeline", "0", "m.mpd"],
    "ts": ["-hls_time", "1", "-hls_flags", "delete_segments+temp_file", *VARIANTS],
    "dated": ["-hls_time", "1", "-hls_segment_type", "fmp4", "-hls_flags", "program_date_time+temp_file", *VARIANTS],
}


def samples(run, start_s, end_s, client="viewer"):
    return [sample for sample in run.folder.host(client).latency() if start_s <= sample.time_s <= end_s]


@pytest.mark.draws
@pytest.mark.parametrize("player", ["dashjs", "hlsjs"])
def test_a_web_player_is_under_three_seconds_behind_and_comes_back_after_an_outage(bench, player):
    need("chromium", "npm")
    outage = "impairments: [{from: 14s, to: 18s, down: {loss: 100%}}]"
    text = f"duration: 34s\ncongestion_control: cubic\nserver: {{live: low-latency}}\nclients: [{{player: {player}}}]"
    run = bench.live(text, MEDIA, LINK, outage)
    clean, after = samples(run, 10, 14), samples(run, 32, 34)
    assert 1.2 < median(sample.latency_ms for sample in clean) / 1000 < 3
    assert median(abs(sample.latency_ms - sample.player_latency_ms) for sample in clean + after) < 200
    assert max(sample.latency_ms for sample in samples(run, 14, 32)) > 4000
    assert median(sample.latency_ms for sample in after) < 3500
    assert run.measures["frozen_s"] > 2 and (run.measures["jumps"] or any(sample.speed > 1 for sample in after))
    assert "no_vmaf" not in run.record.warning_kinds
    print(player, [round(median(s.latency_ms for s in some)) for some in (clean, after)])


@pytest.mark.draws
@pytest.mark.parametrize(("protocol", "live"), [("dash", "true"), ("hls", "low-latency")])
def test_shaka_plays_it(bench, protocol, live):
    need("chromium", "npm")
    run = bench.live(
        f"duration: 8s\nserver: {{protocol: {protocol}, live: {live}}}\nclients: [{{player: shaka}}]", MEDIA
    )
    assert median(abs(sample.latency_ms - sample.player_latency_ms) for sample in samples(run, 0, 8)) < 200


@pytest.mark.draws
def test_a_page_is_timed_and_scored_by_the_clip_without_saying_anything_itself(bench):
    need("chromium", "npm")
    shutil.copy(hlsjs.find.__self__.script(), bench.folder / "hls.js")
    (bench.folder / "index.html").write_text(
        '<video autoplay></video><script src="hls.js"></script><script>const player = new Hls();'
        'player.loadSource(location.search.slice(5)); player.attachMedia(document.querySelector("video"));'
        "setInterval(() => player.playingDate && console.error(Date.now() - player.playingDate), 500)</script>"
    )
    server = "server: {protocol: hls, live: low-latency, http: 2}"
    run = bench.live("duration: 9s\nclients: [{page: 'index.html?src=$url', start: 1s}]", server, MEDIA)
    own_ms = median(map(float, run.folder.host("viewer").stderr.read_text().split()[-4:]))
    assert samples(run, 0, 9)[-1].latency_ms == pytest.approx(own_ms, abs=200) and not run.events("foreign")
    assert all(segment["vmaf"] for segment in json.loads(run.folder.host("viewer").playback.read_text())["segments"])


@pytest.mark.parametrize(("protocol", "live"), [("dash", "true"), ("hls", "true"), ("hls", "low-latency")])
def test_ffmpeg_plays_it_across_the_clips_loop(bench, protocol, live):
    need("ffmpeg")
    source = bench.job("duration: 2s\nmedia: {size: 64x48, fps: 10}", "virtual").clips[0] / VIDEO_FILE
    words = ["ffmpeg", "-v", "error", "-i", "$url", "-map", "v", "-map", "a", "-t", "9", "-c", "copy", "$out/seen.mkv"]
    text = f"duration: 30s\nserver: {{protocol: {protocol}, live: {live}}}\nclients: [{{command: {json.dumps(words)}}}]"
    run = bench.untimed(text, f"media: {{source: {source}, size: 64x48, fps: 10, segment: 1s, ladder: [80kbit]}}")
    files = run.folder.host("viewer")
    with av.open(files.path / "seen.mkv") as seen:
        frames = list(seen.decode(video=0, audio=0))
    pictures = [frame for frame in frames if isinstance(frame, av.VideoFrame)]
    assert run.measures["exit_status"] == 0 and len(pictures) >= 88 and len(frames) - len(pictures) > 250
    assert {round(b.time - a.time, 3) for a, b in pairwise(pictures)} == {0.1}
    pixels = [picture.to_ndarray().tobytes() for picture in pictures]
    assert len(set(pixels)) == 20 and pixels[20:] == pixels[:-20]


def from_ffmpeg(kind, player, stop_s=99):
    need("ffmpeg")
    manifest = next(word for word in PACKAGERS[kind] if word.startswith("m."))
    words = [sys.executable, str(ROOT / "tests/programs/live_encoder.py"), "$out/site", manifest, str(stop_s)]
    server = {"protocol": "dash" if manifest == "m.mpd" else "hls", "url": f"http://$server:8000/{manifest}"}
    server["command"] = words + PACKAGERS[kind]
    return f"duration: 9s\nserver: {json.dumps(server)}\nclients: [{{player: {player}, latency: 3s}}]"


@pytest.mark.parametrize("kind", PACKAGERS)
def test_the_built_in_player_plays_ffmpegs(bench, kind):
    run = bench.live(from_ffmpeg(kind, "http"))
    names = [event["url"] for event in run.events("request") if (event["track"], event["status"]) == ("video", 200)]
    assert len(set(names)) == len(names) >= 7 and run.measures["frozen_s"] < 2
    assert {event["fps"] for event in run.events("segment")} == {10}
    if kind == "ts":
        assert "latency_ms" not in run.measures
    else:
        assert 2000 < run.measures["latency_ms"] < 7000
    assert ("undated_playlist" in run.record.warning_kinds) == (kind == "ts")


@pytest.mark.parametrize(
    ("kind", "player", "problem"),
    [
        ("timeline", "http", "encoder_stopped"),
        pytest.param("ts", "hlsjs", "encoder_stopped", marks=pytest.mark.draws),
    ],
)
def test_an_encoder_that_dies_fails_the_run_and_is_not_blamed_on_the_link(bench, kind, player, problem):
    need("chromium", "npm")
    run = bench.once(from_ffmpeg(kind, player, stop_s=1))
    assert run.record.status == "failed" and run.record.problem_kinds[0] == problem


@pytest.mark.draws
@pytest.mark.parametrize("player", ["hlsjs", "shaka"])
def test_a_web_players_latency_follows_a_jump_of_the_dates(bench, player):
    need("chromium", "npm", "ffmpeg")
    source = ["-f", "lavfi", "-i", "testsrc2=s=160x120:r=25:d=8", "-pix_fmt", "yuv420p", "-g", "25", "-bf", "0"]
    subprocess.run(["ffmpeg", "-v", "error", *source, "-hls_time", "1", bench.folder / "s.m3u8"], check=True)
    words = [sys.executable, str(ROOT / "tests/programs/restarting_encoder.py"), str(bench.folder)]
    server = {"protocol": "hls", "command": words, "url": "http://$server:8000/live.m3u8"}
    run = bench.live(f"duration: 8s\nserver: {json.dumps(server)}\nclients: [{{player: {player}}}]")
    before_ms = median(sample.latency_ms for sample in samples(run, 0, 3))
    after_ms = median(sample.latency_ms for sample in samples(run, 6.5, 8))
    assert after_ms - before_ms - 1000 * run.measures["frozen_s"] == pytest.approx(-1000, abs=300)
