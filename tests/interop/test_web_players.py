"""The shipped web players, and video.js in a user's page, against what a canvas sees of them."""

import importlib
import json
import os
import subprocess
from contextlib import suppress

import psutil
import pytest

from testbed.engines.live.players import hlsjs
from testbed.results.run import RunFolder
from tests.interop.witnesses import CANVAS, changes_on_canvas, disagreement_s
from tests.pages.broken_players import VIDEO_JS
from tests.support import (
    ROOT,
    assert_status,
    command,
    command_lines,
    need,
    need_namespaces,
    require_spoilt_by,
    started,
    table,
    wait_for,
    write_scenario,
)

pytestmark = [pytest.mark.live, pytest.mark.peers, pytest.mark.draws]

MEDIA = {"size": "192x144", "segment": "1s", "audio": "32kbit", "ladder": ["300kbit", "500kbit", "900kbit"]}
HEAD = f"media: {json.dumps(MEDIA)}\ncongestion_control: reno\n"


@pytest.fixture(autouse=True)
def browser():
    need("chromium", "npm")
    need_namespaces()


def stalling(folder, text, environment=None):
    command("run", write_scenario(folder, HEAD + text), "--out", folder / "o", "--no-report", env=environment)
    run = RunFolder(folder / "o/runs/run_r1")
    record = run.record()
    apart_s, frozen_s = disagreement_s(changes_on_canvas(run.host("viewer")), record, "viewer", 15)
    print(f"frozen {frozen_s:.2f} s, and at most {apart_s:.2f} s from that")
    assert frozen_s > 1 and apart_s < 0.5
    return record, [json.loads(line) for line in run.host("viewer").events.read_text().splitlines()]


@pytest.mark.parametrize(("player", "protocol"), [("dashjs", "dash"), ("hlsjs", "hls"), ("shaka", "hls")])
def test_with_a_rung_pinned_above_the_link_a_player_stalls_as_its_pictures_show(tmp_path, player, protocol):
    library = importlib.import_module(f"testbed.engines.live.players.{player}").find.__self__
    (copy := tmp_path / "copy.js").write_bytes(library.script().read_bytes() + b"\n" + CANVAS.encode())
    text = f"duration: 15s\nserver: {{protocol: {protocol}}}\nlink: {{down: {{rate: 550kbit, queue: 300ms}}}}\n"
    text += f"clients: [{{player: {player}, rung: highest}}]"
    record, events = stalling(tmp_path, text, os.environ | {f"TESTBED_{player.upper()}": str(copy)})
    assert {event["rung"] for event in events if event["event"] == "segment"} == {2}
    assert record.clients["viewer"]["bitrate_kbps"] == pytest.approx(900, rel=0.15)
    assert record.players["viewer"]["player"].startswith(f"{library.title} {library.version} in Chromium")


def test_video_js_in_a_page_is_scored_by_its_pictures_and_on_our_rungs(tmp_path):
    (tmp_path / "video.js").write_bytes(VIDEO_JS.script().read_bytes())
    (tmp_path / "index.html").write_text(f"""<!doctype html><video id="v" width="384" height="288"></video>
        <script src="video.js"></script><script>{CANVAS}
        videojs("v", {{autoplay: true, sources: [{{src: location.search.slice(5), type: "application/x-mpegURL"}}]}})
        </script>""")
    text = "duration: 15s\nserver: {protocol: hls}\nclients: [{page: 'index.html?src=$url', screen: 384x288}]\n"
    text += "link: {both: {delay: 40ms}, down: {rate: 4Mbit}}\nimpairments: [{from: 4s, down: {rate: 150kbit}}]"
    record, events = stalling(tmp_path, text)
    for segment in (event for event in events if event["event"] == "segment"):
        assert segment["bitrate_kbps"] == pytest.approx((300, 500, 900)[segment["rung"]], rel=0.35)
        assert (segment["width"], segment["fps"], segment["codec"]) == (192, 15, "h264")
    assert 1 <= record.clients["viewer"]["mos"] < record.clients["viewer"]["mos_ideal"] - 0.3
    assert any(event.get("url", "").endswith("/video.js") and event["bytes"] > 1e5 for event in events)
    command("replay", tmp_path / "o/runs/run_r1", "--out", tmp_path / "seen.mp4")
    assert (tmp_path / "seen.mp4").stat().st_size > 10_000


def test_a_browser_that_stands_still_with_media_at_hand_spoils_the_try_and_is_no_stall(tmp_path):
    path = write_scenario(tmp_path, HEAD + "duration: 8s\nclients: [{player: hlsjs}]")
    with started("run", path, "--out", tmp_path / "o", "--no-report") as process:

        def decoding():
            words = command_lines(process)
            plays = any("audio.mojom" in said for said in words.values())
            return [child for child, said in words.items() if "--type=renderer" in said and plays]

        renderers = wait_for(decoding)
        psutil.wait_procs(renderers, 2.5)
        for step in (psutil.Process.suspend, psutil.Process.resume):
            for renderer in renderers:
                with suppress(psutil.NoSuchProcess):
                    step(renderer)
            psutil.wait_procs(renderers, 1.5)
        assert_status(process.wait(200), 0, tmp_path / "o", process.stderr.read())
    record = RunFolder(tmp_path / "o/runs/run_r1").record()
    require_spoilt_by("host_stall", record)
    assert record.valid and not record.freezes["viewer"]


def test_the_shipped_scenario_sets_four_players_side_by_side(tmp_path):
    small = "duration=5s", f"media={json.dumps(MEDIA)}"
    command("run", ROOT / "scenarios/web-players.yaml", *(f"--set={key}" for key in small), "--out", tmp_path / "o")
    rows = table(tmp_path / "o/summary.csv")
    assert [row["player"] for row in rows] == ["dashjs", "hlsjs", "shaka", "http"]
    assert all(float(row["startup_s"]) < 4 and float(row["mos"]) > 2 for row in rows)
    page = (tmp_path / "o/report.html").read_text()
    assert "figures/filmstrip.png" in page and "no filmstrip" not in page and "Shaka Player 5" in page


def test_a_page_that_stays_on_the_lowest_rendition_of_a_package_is_far_from_its_ideal(bench):
    need("ffmpeg")
    (bench.folder / "film").mkdir()
    made = "ffmpeg -v error -f lavfi -i testsrc2=s=640x360:d=8 -map 0 -map 0 -pix_fmt yuv420p -g 25 -preset veryfast"
    made += (
        " -s:0 256x144 -b:0 150k -b:1 900k -seg_duration 1 -hls_playlist 1 -adaptation_sets id=0,streams=v film/a.mpd"
    )
    subprocess.run(made.split(), cwd=bench.folder, check=True)
    (bench.folder / "hls.js").write_bytes(hlsjs.find.__self__.script().read_bytes())
    (bench.folder / "index.html").write_text("""<!doctype html><video id="v" autoplay muted></video>
        <script src="hls.js"></script><script>const hls = new Hls({startLevel: 0});
        hls.on(Hls.Events.MANIFEST_PARSED, () => hls.autoLevelCapping = 0);
        hls.loadSource(location.search.slice(5)); hls.attachMedia(v)</script>""")
    server = "server: {protocol: hls, folder: film, manifest: master.m3u8}"
    run = bench.live("duration: 6s\nclients: [{page: 'index.html?src=$url'}]", server)
    [offer] = run.events("offer")
    assert {segment["height"] for segment in run.events("segment")} == {144} and offer["height"] == 360
    assert run.measures["mos"] < run.measures["mos_ideal"] - 0.8
