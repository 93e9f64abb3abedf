"""No password in any file or message."""

import base64
import os

import pytest

from testbed.errors import InputError
from testbed.hiding import hide
from testbed.scenario.loading import load_scenario
from testbed.scenario.secrets import filled
from tests.interop.test_rtsp_peers import foreign
from tests.support import command, need, need_namespaces, table, tshark, write_scenario

SECRET = "s3:cr@t"
FORMS = (SECRET, "s3%3Acr%40t", base64.b64encode(f"viewer:{SECRET}".encode()).decode())


def leaks(folder, *said, forms=FORMS):
    texts = {path.name: path.read_bytes() + bytes(path) for path in folder.rglob("*") if path.is_file()}
    texts |= {"messages": "".join(done.stdout + done.stderr for done in said).encode()}
    return [(name, form) for name, data in texts.items() for form in forms if form.encode() in data]


@pytest.mark.parametrize(
    ("text", "hidden"),
    [
        ("see rtsp://a:p@ss@host/x@y now", "see rtsp://a:REDACTED@host/x@y now"),
        ("mysql://a:p/ss@host/db", "mysql://a:REDACTED@host/db"),
        ("mysql://a@host:3306/db?password=p@ss&x=1", "mysql://a@host:3306/db?password=REDACTED&x=1"),
        ("{url: 'http://h/a.mpd?access_token=abc', x: 1}", "{url: 'http://h/a.mpd?access_token=REDACTED', x: 1}"),
        ("rtsp://a:${env:CAMERA}@$server/?key=${env:KEY}", None),
        ("http://host:8080/me@there and tls://[::1]:8786", None),
    ],
)
def test_a_urls_secrets_are_hidden_and_the_rest_stays(text, hidden):
    assert hide(text) == (hidden or text)


def test_a_secret_is_escaped_in_a_url_and_stays_as_it_is_elsewhere():
    text = "rtsp://me:${env:A}@$server/?t=${env:A} ${env:A} $${env:A}"
    assert filled(text, {"server": "h"}, {"A": "$out/@"}) == "rtsp://me:%24out%2F%40@h/?t=%24out%2F%40 $out/@ ${env:A}"


@pytest.mark.live
@pytest.mark.peers
@pytest.mark.parametrize("password", ["s3%3Acr%40t", "${env:CAMERA}"])
def test_players_log_in_to_a_real_server_and_a_campaign_keeps_no_trace_of_the_password(tmp_path, password):
    need("ffprobe")
    need_namespaces()
    probe = '{name: probe, command: [sh, -c, \'echo "$$0" > "$out/mine"; ffprobe "$$0"\', $url]}'
    server = foreign("--login", "basic", login=f"viewer:{password}@")
    clients = f"clients: [{{buffer: 1s}}, {{name: gst, player: gstreamer, buffer: 1s}}, {probe}]"
    path = write_scenario(tmp_path, f"duration: 4s\ncapture: full\n{server}\n{clients}")
    url = f"rtsp://viewer:{password}@$server:8554/stream"
    text = f"scenarios: scenario.yaml\noverrides: {{server.url: '{url}'}}\non_finish: [echo, '${{env:CAMERA}}']"
    words = "campaign", "run", write_scenario(tmp_path, text, "campaign.yaml"), "--out", tmp_path / "o"
    environment = os.environ | {"CAMERA": SECRET}
    said = [command(*words, env=environment, untimed=True), command("check", path, "--set", f"server.url={url}")]
    said += [
        command("check", path, "--set", f"server.urll={url}", status=2),
        command(*words, "--resume", env=environment, untimed=True),
    ]
    assert not leaks(tmp_path / "o", *said)
    [run] = tmp_path.glob("o/*/test/runs/run_r1")
    assert all(row["startup_s"] or row["exit_status"] == "0" for row in table(run.parents[1] / "summary.csv"))
    assert "viewer:REDACTED@" in (run / "probe/stderr.log").read_text() and (run.parents[1] / "report.html").exists()
    assert len(tshark(run / "server-side.pcap", "rtsp.method", where='rtsp.method == "PLAY"')) == 3


@pytest.mark.live
def test_resuming_takes_a_new_password_and_needs_the_variable(tmp_path):
    need_namespaces()
    (tmp_path / "play.sh").write_text('echo "$@" "$TOKEN"; exit 4')
    words = "[sh, play.sh, '${env:TOKEN}', 'http://me:$pw@$server/']"
    text = f"duration: 2s\nclients: [{{command: {words}}}]\nsweep: {{pw: [hunter2, hunter3]}}"
    run = "run", write_scenario(tmp_path, text), "--out", tmp_path / "o", "--no-report"
    assert "no variable TOKEN" in command(*run, status=2).stderr and not (tmp_path / "o").exists()
    said = [command(*run, env=os.environ | {"TOKEN": "open sesame"}, status=1)]
    assert "status 4: REDACTED http://me:REDACTED@" in said[0].stdout
    assert [row["pw"] for row in table(tmp_path / "o/summary.csv")] == ["REDACTED 1", "REDACTED 2"]
    write_scenario(tmp_path, text.replace("hunter3", "hunter4"))
    said += [command(*run, "--resume", env=os.environ | {"TOKEN": "shut sesame"}, status=1)]
    assert not leaks(tmp_path / "o", *said, forms=("sesame", "hunter"))
    (tmp_path / "play.sh").write_text("exit 0")
    assert "has changed" in command(*run, "--resume", env=os.environ | {"TOKEN": ""}, status=2).stderr


def test_only_a_url_or_a_command_takes_from_the_environment(tmp_path):
    with pytest.raises(InputError, match=r"only server\.url, pages and commands"):
        load_scenario(write_scenario(tmp_path, "duration: ${env:LONG}"))
