"""ffplay, mpv and VLC on a watched screen."""

import json
import subprocess
import sys

import av
import pytest

from testbed.media.clip import VIDEO_FILE
from testbed.results.run import RunFolder
from tests.interop.island import AS_ORDINARY_USER
from tests.interop.witnesses import changes_on_screen, disagreement_s, filmed
from tests.support import (
    ONE_ATTEMPT,
    ROOT,
    TESTBED,
    assert_status,
    command,
    need,
    need_namespaces,
    table,
    write_scenario,
)

pytestmark = [pytest.mark.live, pytest.mark.peers, pytest.mark.draws]

MEDIA = {"size": "320x180", "fps": 25, "segment": "1s", "audio": "32kbit", "ladder": ["600kbit"]}
HEAD = f"media: {json.dumps(MEDIA)}\ncongestion_control: reno\n"
PLAYERS = {
    "ffplay": ["ffplay", "-nostats"],
    "mpv": ["mpv", "--vo=x11", "--ao=null", "--profile=sw-fast"],
    "vlc": ["cvlc", "--vout=xcb_x11", "--aout=adummy", "--no-video-title-show"],
}
HOLDS_S = (0.2, 0.5, 1.0) * 2


@pytest.fixture(autouse=True)
def screen():
    need("Xvfb", "ffplay", "mpv", "cvlc")
    need_namespaces()


def watching(words, **keys):
    return f"clients: {json.dumps([{'command': words, 'watch': 'screen', 'screen': '320x180', **keys}])}\n"


def with_holds(clip, path, holds_s, every):
    """The same pictures, of which one in `every` stays longer."""
    with av.open(clip / VIDEO_FILE) as source, av.open(path, "w") as copy:
        stream = copy.add_stream_from_template(video := source.streams.video[0])
        for packet in (packet for packet in source.demux(video) if packet.size):
            for name in ("pts", "dts"):
                passed = max(0, round(getattr(packet, name) * video.time_base * video.average_rate) // every - 1)
                setattr(packet, name, getattr(packet, name) + round(sum(holds_s[:passed]) / video.time_base))
            packet.stream = stream
            copy.mux(packet)


@pytest.mark.parametrize("player", PLAYERS)
def test_holds_are_read_within_30_ms_as_an_ordinary_user(bench, player):
    text = HEAD + "duration: 12s\nserver: {protocol: hls}\nfluidity: {threshold: 150ms}\n"
    text += watching([*PLAYERS[player], "held.mp4"])
    with_holds(bench.job(text, "userspace").clips[0], bench.folder / "held.mp4", HOLDS_S, 15)
    words = *AS_ORDINARY_USER, *TESTBED, "run", "scenario.yaml", "--out", "o", "--no-report"
    done = subprocess.run(words, cwd=bench.folder, capture_output=True, text=True, timeout=300)
    assert_status(done.returncode, 0, bench.folder / "o", done.stdout + done.stderr)
    record = RunFolder(bench.folder / "o/runs/run_r1").record()
    read_s = [end_s - start_s for start_s, end_s in record.freezes["viewer"]]
    print([round(1000 * length_s) for length_s in read_s], record.commands)
    # Each hold comes twice, since the host may pause at one.
    assert all(min(abs(length_s - hold_s) for length_s in read_s) <= 0.03 for hold_s in HOLDS_S)
    assert read_s == pytest.approx(HOLDS_S, abs=0.12)


@pytest.mark.parametrize("player", ["ffplay", "mpv"])
def test_with_a_rung_above_the_link_a_player_stalls_as_ffmpeg_sees_it(bench, player):
    link = "duration: 16s\nserver: {protocol: hls}\nlink: {down: {rate: 450kbit, queue: 300ms}}"
    run = bench.live(
        HEAD, link, watching(filmed(*PLAYERS[player], *["-probesize", "32"] * (player == "ffplay"), "$url"))
    )
    apart_s, frozen_s = disagreement_s(changes_on_screen(run.folder.host("viewer")), run.record, "viewer", 25)
    print(f"frozen {frozen_s:.2f} s, and at most {apart_s:.2f} s from that")
    assert frozen_s > 1 and apart_s < 0.5
    assert 1 <= run.measures["mos"] < run.measures["mos_ideal"] - 0.3


def test_the_rung_is_read_from_a_picture_that_the_player_has_scaled(bench):
    media = MEDIA | {"ladder": [{"size": "128x72", "bitrate": "100kbit"}, {"bitrate": "600kbit"}]}
    words = [*PLAYERS["mpv"], "--hls-bitrate=min", "--geometry=1000x562+31+17", "$url"]
    run = bench.untimed(f"media: {json.dumps(media)}\nduration: 6s\nserver: {{protocol: hls}}", watching(words))
    assert {(segment["rung"], segment["width"]) for segment in run.events("segment")} == {(0, 128)}


def test_an_outage_over_rtsp_is_a_freeze_that_skips(bench):
    link = "duration: 12s\nimpairments: [{from: 6s, to: 8s, down: {loss: 100%}}]"
    run = bench.live(HEAD, link, watching([*PLAYERS["ffplay"], "$url"]))
    assert 1 < run.measures["frozen_s"] < 5 and "damage_unseen" in run.record.warning_kinds


def test_a_player_that_is_kept_from_the_processor_spoils_the_run(bench):
    script = 'ffplay -nostats "$url" & sleep 4; kill -STOP $$!; sleep 1.5; kill -CONT $$!; wait'
    run = bench.once(HEAD, "duration: 8s\nserver: {protocol: hls}", watching(["sh", "-c", script]))
    assert not run.record.valid and "host_stall" in run.record.problem_kinds, run.record.problems


@pytest.mark.parametrize(
    ("words", "kind", "said"),
    [
        (["ffplay", "-nodisp", "$url"], "nothing_drawn", "ffplay"),
        ([sys.executable, "-c", "raise SystemExit('no such film')"], "player_exited", "no such film"),
    ],
)
def test_a_player_that_draws_nothing_is_named(tmp_path, words, kind, said):
    path = write_scenario(tmp_path, HEAD + "duration: 3s\nserver: {protocol: hls}\n" + watching(words))
    done = command("run", path, "--out", tmp_path / "o", "--no-report", *ONE_ATTEMPT, status=1, untimed=True)
    outcome = RunFolder(tmp_path / "o/runs/run_r1").record().outcome("viewer")
    assert outcome.kind == kind and outcome.is_unexplained
    assert said in outcome.cause and said in done.stdout + done.stderr


def test_a_player_that_is_not_there_is_named(tmp_path):
    path = write_scenario(tmp_path, HEAD + "duration: 3s\nserver: {protocol: hls}\n" + watching(["nosuch", "$url"]))
    assert "there is no program 'nosuch' to run" in command("run", path, "--out", tmp_path / "o", status=3).stderr


def test_the_shipped_scenario_gives_scores_gates_a_filmstrip_and_a_replay(tmp_path):
    small = "duration=5s", "impairments=[]", f"media={json.dumps(MEDIA)}", "expect=[mos > 2]", "models=[psnr]"
    out = tmp_path / "o"
    command("run", ROOT / "scenarios/desktop-players.yaml", *(f"--set={key}" for key in small), "--out", out)
    rows = table(out / "summary.csv")
    assert [row["player"] for row in rows] == ["ffplay", "mpv"] and all(float(row["psnr_mean"]) > 20 for row in rows)
    assert "figures/filmstrip.png" in (out / "report.html").read_text()
    command("replay", out / "runs/player-mpv_r1", "--out", tmp_path / "seen.mp4")
    with av.open(tmp_path / "seen.mp4") as film:
        assert film.duration / 1e6 == pytest.approx(5 - float(rows[1]["startup_s"]), abs=0.2)
