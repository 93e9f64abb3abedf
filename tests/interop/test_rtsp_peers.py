"""Our server with other people's players, and our player with GStreamer's server."""

import json

import pytest

from testbed.engines.live.players.gstreamer import find_python
from testbed.errors import MachineError
from testbed.media import cache
from testbed.media.clip import VIDEO_FILE
from testbed.scenario.media import Media
from tests.support import ROOT, need, tshark

pytestmark = [pytest.mark.live, pytest.mark.peers]

CODECS = pytest.mark.parametrize("codec", ["h264", "h265"])
TRANSPORTS = ("udp", "tcp")


@pytest.fixture(autouse=True)
def gstreamer():
    try:
        find_python()
    except MachineError as error:
        pytest.skip(f"{error.cause}; `make peers` installs it")


def media(codec="h264"):
    return {"size": "128x96", "bitrate": "200kbit", "codec": codec, "b_frames": "2"}


def foreign(*flags, codec="h264", length_s=4, login=""):
    clip = cache.prepare(cache.recipe_for(Media.model_validate(media(codec)), length_s)) / VIDEO_FILE
    words = [find_python(), str(ROOT / "tests/programs/gstreamer_server.py"), str(clip), "--codec", codec, *flags]
    return f"server: {json.dumps({'command': words, 'port': 8554, 'url': f'rtsp://{login}$server:8554/stream'})}"


def places(run, client="viewer"):
    times_s = [picture["media_s"] for picture in run.events("picture", client)]
    return [round((time_s - times_s[0]) * 15) for time_s in times_s]


@CODECS
def test_ffmpeg_decodes_from_our_server_the_pictures_of_the_file(bench, codec):
    need("ffmpeg")
    options = ["-an", "-frames:v", "30", "-fps_mode", "passthrough", "-f", "framecrc", "-"]
    start = ["ffmpeg", "-v", "error", "-analyzeduration", "0", "-threads", "1"]
    clients = [{"name": t, "command": [*start, "-rtsp_transport", t, "-i", "$url", *options]} for t in TRANSPORTS]
    clients.append({"name": "file", "command": [*start, "-i", "FILE", *options]})
    clip = cache.prepare(cache.recipe_for(Media.model_validate(media(codec)), 20)) / VIDEO_FILE
    run = bench.untimed(
        f"duration: 20s\nmedia: {json.dumps(media(codec))}",
        f"clients: {json.dumps(clients)}".replace("FILE", str(clip)),
    )
    udp, tcp, file = (
        [line.split()[-1] for line in run.folder.host(name).stdout.read_text().splitlines() if line.startswith("0,")]
        for name in (*TRANSPORTS, "file")
    )
    assert udp == tcp == file and len(file) == 30


@CODECS
def test_gstreamer_and_our_player_show_every_picture_of_our_server(bench, codec):
    clients = [
        {"name": f"{player}-{transport}", "player": player, "transport": transport, "buffer": "700ms"}
        for player in ("gstreamer", "rtp")
        for transport in TRANSPORTS
    ]
    # With B-frames, GStreamer's clock jumps at the first sender report.
    run = bench.live(
        f"duration: 5s\nmedia: {json.dumps(media(codec) | {'b_frames': 0})}\nclients: {json.dumps(clients)}"
    )
    for client in clients:
        name, files = client["name"], run.folder.host(client["name"])
        assert places(run, name)[:45] == list(range(45)), name
        [form] = run.events("format", name)
        assert (form["codec"], form["transport"], form["width"]) == (codec, client["transport"], 128)
        assert run.record.clients[name]["fluidity_mean"] == 95
        assert run.record.clients[name]["bitrate_kbps"] == pytest.approx(run.measures["bitrate_kbps"], rel=0.1)
        assert client["player"] == "rtp" or {entry.channel for entry in files.feedback()} == {"rtsp"}
    assert run.record.players["gstreamer-udp"]["player"].startswith("GStreamer 1.")


def test_gstreamer_freezes_through_an_outage_as_our_player_does_and_stays_on_udp(bench):
    run = bench.live(
        "duration: 8s\nmedia: {size: 128x96, bitrate: 200kbit}",
        "impairments: [{from: 2s, to: 3.5s, down: {loss: 100%}}]",
        "clients: [{name: theirs, player: gstreamer, buffer: 1s}, {name: ours, buffer: 1s}]",
    )
    theirs, ours = run.record.clients.values()
    assert theirs["freezes"] == ours["freezes"] == 1 and theirs["frozen_s"] == pytest.approx(ours["frozen_s"], abs=0.6)
    assert theirs["packets_lost"] == pytest.approx(ours["packets_lost"], rel=0.2)
    assert min(entry.score for entry in run.folder.host("theirs").feedback()) < 60
    assert len(tshark(run.folder.rtcp_capture, "ip.src", where='rtsp.method == "SETUP"')) == 4


@pytest.mark.parametrize(("codec", "login"), [("h264", "basic"), ("h265", "digest")])
def test_our_player_logs_in_to_gstreamers_server_and_plays_it_to_its_end(bench, codec, login):
    clients = [{"name": transport, "transport": transport, "buffer": "700ms"} for transport in TRANSPORTS]
    server = foreign("--login", login, codec=codec, login="viewer:s3%3Acr%40t@")
    run = bench.live(f"duration: 30s\nclients: {json.dumps(clients)}", server)
    for name in TRANSPORTS:
        assert places(run, name) == list(range(60)) and run.record.clients[name]["freezes"] == 0
        assert "s3" not in run.events("start", name)[0]["url"]
    assert run.record.duration_s < 15


def test_a_clip_of_10_s_plays_to_its_end_though_the_session_times_out_in_2(bench):
    run = bench.live("duration: 30s\nclients: [{buffer: 700ms}]\ncapture: full", foreign("--timeout", "2", length_s=10))
    assert places(run) == list(range(150)) and run.measures["freezes"] == 0
    assert tshark(run.folder.full_capture("client"), "ip.src", where='rtsp contains "timeout=2"')


@pytest.mark.parametrize(
    ("flags", "login", "kind"),
    [
        (["--only-tcp"], "", "transport_refused"),
        (["--login", "digest"], "viewer:wrong@", "login_refused"),
        (["--login", "basic"], "", "login_refused"),
    ],
)
def test_a_refusal_fails_the_player_with_its_cause_and_nothing_moves_to_tcp(bench, flags, login, kind):
    run = bench.once(
        "duration: 30s\nclients: [{name: ours}, {name: theirs, player: gstreamer}]", foreign(*flags, login=login)
    )
    ours, theirs = (run.record.outcome(name).kind for name in ("ours", "theirs"))
    assert (run.record.status, ours, theirs) == ("done", kind, "player_error")
    assert not run.events("picture", "ours") + run.events("picture", "theirs")
    assert {player["transport"] for player in run.record.players.values()} == {"udp"}
