"""DASH and HLS across the link: our player and dash.js."""

import json

import pytest

from tests.streaming.packages import DASH, edit, ffmpeg, make_film, read_by_ffprobe
from tests.support import command, need, need_namespaces, table, write_scenario

pytestmark = [pytest.mark.live, pytest.mark.peers]

MEDIA = {"size": "192x144", "segment": "1s", "audio": "32kbit", "ladder": ["300kbit", "500kbit", "900kbit"]}
HEAD = f"media: {json.dumps(MEDIA)}\ncongestion_control: reno\n"
# TCP payload for each byte on the link.
GOODPUT = 1448 / 1514


def rungs(run, client):
    return [(event["time_s"], event["rung"]) for event in run.events("segment", client)]


@pytest.mark.parametrize("protocol", ["dash", "hls"])
def test_with_a_proxy_set_the_player_crosses_the_link_and_settles_below_900(tmp_path, protocol, monkeypatch):
    need_namespaces()
    for name in ("http_proxy", "HTTP_PROXY", "all_proxy"):
        monkeypatch.setenv(name, "http://127.0.0.1:9")
    text = f"duration: 12s\nserver: {{protocol: {protocol}}}\n"
    text += "link: {down: {rate: 600kbit, delay: 5ms}}\nvsqm: {period: 4s}"
    command(
        "run",
        write_scenario(tmp_path, HEAD + text),
        "--out",
        out := tmp_path / "o",
        *["--no-report"] * (protocol == "hls"),
    )
    [row], files = table(out / "summary.csv"), out / "runs/run_r1/viewer"
    assert (
        250 < float(row["bitrate_kbps"]) < 600 and 400 < float(row["throughput_kbps"]) <= 601 and row["freezes"] == "0"
    )
    [playback] = json.loads(f"[{(files / 'playback.json').read_text()}]")
    assert {(s["width"], s["fps"], s["codec"]) for s in playback["segments"]} == {(192, 15, "h264")}
    assert command("score", files / "playback.json").stdout.endswith(f",{row['mos']}\n")
    assert [entry["score"] for entry in table(files / "feedback.csv")] == ["0", "0"]
    assert protocol == "hls" or (out / "figures/rungs.png").exists()


def behind(rate, queue="300ms", **client):
    return {"link": {"down": {"rate": rate, "queue": queue}}, **client}


def test_with_a_rung_pinned_above_the_link_both_players_stall_as_the_arithmetic_says(bench):
    need("chromium", "npm")
    clients = [behind("600kbit", name=player, player=player, rung="highest") for player in ("http", "dashjs")]
    run = bench.live(
        HEAD, f"duration: 20s\nserver: {{protocol: dash}}\nvsqm: {{period: 6s}}\nclients: {json.dumps(clients)}"
    )
    for name, found in run.record.clients.items():
        # What can play in 20 s is what can be fetched, less what is still in the buffer or on its way.
        playable_s = 20 * 600 * GOODPUT / (found["bitrate_kbps"] + 40)
        # Chromium plays on the sound through a short stall, and then drops the pictures that it has missed.
        paused_s = found["startup_s"] + found["frozen_s"] - found.get("dropped_frames", 0) / 15
        assert paused_s == pytest.approx(20 - playable_s + 1.2, abs=2.5), name
        assert {rung for _, rung in rungs(run, name)} == {2} and found["freezes"] >= 1
        files = run.folder.host(name)
        computed = [point.score for point in files.scores() if point.model == "vsqm"]
        # The full queue can drop the answer to a post's handshake, and so hold the last post past the end.
        received = [entry.score for entry in files.feedback()]
        assert received and received == pytest.approx(computed[: len(received)], rel=1e-3) and received[-1] > 0.2
    assert (
        "dropped_frames" in run.record.clients["dashjs"] and "dash.js 5.1.1" in run.record.players["dashjs"]["player"]
    )


def test_with_adaptation_on_both_players_step_down_and_come_back(bench):
    need("chromium", "npm")
    dip = {
        "impairments": [{"from": "4s", "to": "14s", "down": {"rate": "500kbit"}}],
        "max_buffer": "4s",
        "buffer": "1s",
    }
    clients = [behind("4Mbit", name=player, player=player, **dip) for player in ("http", "dashjs")]
    run = bench.live(HEAD, f"duration: 30s\nserver: {{protocol: dash}}\nclients: {json.dumps(clients)}")
    for name in run.record.clients:
        played = rungs(run, name)
        first_top_s = next(time_s for time_s, rung in played if rung == 2)
        assert min(rung for time_s, rung in played if first_top_s < time_s < 20) < 2 == played[-1][1], (name, played)
        assert run.events("buffer", name) and run.events("request", name)[-1]["bytes"] >= 0


def test_the_server_caps_a_viewer_who_stalls_and_a_rule_of_ones_own_is_used(bench):
    (bench.folder / "mine.py").write_text("class Greedy:\n    def choose(self, situation):\n        return 2\n")
    # The queue holds a whole segment, so nothing is lost, and the post's handshake waits 1.6 s in it at most.
    clients = [behind("600kbit", "200kB", abr="mine.py:Greedy", buffer="1s")]
    run = bench.live(
        HEAD,
        "duration: 11s\nserver: {protocol: hls, adaptation: switch}\nvsqm: {period: 4s}",
        f"clients: {json.dumps(clients)}",
    )
    assert [event["rung"] for event in run.events("switch")][:2] == [2, 1]
    files = run.folder.host("viewer")
    cap, told = files.adaptations()[0], files.feedback()[0]
    assert 4 <= told.time_s == cap.time_s < run.events("switch")[1]["time_s"] and cap.bitrate_kbps < 900


def test_dash_js_waits_for_all_of_its_buffer_and_is_scored_by_the_media(bench):
    """The package has a set for each rung, a false size, and a last segment that is not there."""
    need("chromium", "npm")
    film = make_film(bench.folder / "film.mp4", seconds=26)
    for name, seconds in (("long", 26), ("short", 2)):
        (folder := bench.folder / "site" / name).mkdir(parents=True)
        ffmpeg(folder, "-i", film, f"-map 0 -c copy -frames:v {seconds * 10} -t {seconds} {DASH} -use_timeline 0 m.mpd")
    edit(edit(folder / "m.mpd", r'nDuration="PT[^"]*"', 'nDuration="PT2.02S"'), 'width="128"', 'width="1280"')
    for path in folder.glob("chunk-*3.m4s"):
        path.unlink()

    def watch(name, **keys):
        server = {"protocol": "dash", "folder": "site", "manifest": f"{name}/m.mpd"}
        clients = [{"player": "dashjs", "buffer": "24s", **keys}]
        run = bench.untimed(f"duration: 8s\nserver: {json.dumps(server)}\nclients: {json.dumps(clients)}")
        # All that dash.js cannot do is of one kind, so only the text tells which it is.
        return run, " ".join(n["text"] for n in run.events("notice") if n["kind"] == "player_limitation")

    run, notices = watch("long")
    started_s = run.events("state")[0]["time_s"]
    assert sum(r["track"] == "video" and r["time_s"] < started_s for r in run.events("request")) >= 24
    assert "only one of the manifest's adaptation sets" in notices
    run, notices = watch("short", rung="highest")
    assert [(s["rung"], s["width"], s["fps"]) for s in run.events("segment")] == [(1, 128, 10)] * 2
    kbps = sum(segment["bitrate_kbps"] for segment in run.events("segment")) / 2
    assert kbps == pytest.approx(read_by_ffprobe(folder / "m.mpd")[1][4], rel=0.05)
    assert run.events("end")[0]["time_s"] < 8 and not run.measures["freezes"]
    assert "misstated_rendition" in run.record.warning_kinds and "last segment" in notices
