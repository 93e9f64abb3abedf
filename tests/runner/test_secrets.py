"""No secret in any file or message."""

import base64
import json
import os
import subprocess
import sys

import pytest

from testbed.campaign.schema import load_campaign
from testbed.errors import InputError
from testbed.runner.fingerprint import Fingerprint
from testbed.scenario.loading import load_scenario
from testbed.scenario.secrets import filled
from tests.interop.test_rtsp_peers import foreign
from tests.support import SMALL_MEDIA, command, need, need_namespaces, table, tshark, write_scenario

SECRET = "s3:cr@t"
FORMS = (SECRET, "s3%3Acr%40t", base64.b64encode(f"viewer:{SECRET}".encode()).decode())


def leaks(folder, *said, forms=FORMS):
    texts = {path.name: path.read_bytes() + bytes(path) for path in folder.rglob("*") if path.is_file()}
    texts |= {"messages": "".join(done.stdout + done.stderr for done in said).encode()}
    return [(name, form) for name, data in texts.items() for form in forms if form.encode() in data]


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


def test_resuming_is_refused_after_a_setting_in_a_query_changed(tmp_path):
    """Its value is not stored, but it still counts."""

    def fingerprint(query):
        scenario = load_scenario(
            write_scenario(tmp_path, f"duration: 2s\nclients: [{{command: [curl, '$url?{query}']}}]")
        )
        assert "bola" not in str(scenario.conditions[0].public_data)
        return str(Fingerprint(scenario, {}))

    assert fingerprint("abr=bola&token=open") == fingerprint("abr=bola&token=shut")
    assert fingerprint("abr=bola&token=open") != fingerprint("abr=dynamic&token=open")


def test_a_swept_value_names_its_run_and_a_token_leaves_a_name_that_any_order_keeps(tmp_path):
    def swept(tokens):
        sweep = f"sweep: {{abr: [bola, hevc1080p60], z: [{tokens}]}}  # or MADEUP3333"
        text = f"duration: 2s\nclients: [{{command: [curl, '$url?abr=$abr&z=$z']}}]\n{sweep}"
        scenario = load_scenario(write_scenario(tmp_path, text))
        assert "MADEUP" not in scenario.public(scenario.text) + str([c.label for c in scenario.conditions])
        return scenario.swept

    first = swept("MADEUP1111, MADEUP2222")
    assert first["abr"] == ["bola", "hevc1080p60"] and len(set(first["z"])) == 2
    assert first["z"] == swept("MADEUP2222, MADEUP1111")["z"][::-1]


def test_an_error_does_not_quote_a_password_that_has_a_dollar_sign(tmp_path):
    with pytest.raises(InputError, match="the login has a") as refusal:
        load_scenario(write_scenario(tmp_path, "duration: 2s\nserver: {url: 'rtsp://me:open$sesame@$server/a'}"))
    assert "sesame" not in str(refusal.value)


def test_a_webhook_in_a_campaign_is_a_secret(tmp_path):
    text = "scenarios: quick\non_finish: [curl, 'https://hooks.example/services/q7W2e9R4t1Y8']\n"
    campaign = load_campaign(write_scenario(tmp_path, text, "campaign.yaml"))
    assert "https://hooks.example/services/REDACTED'" in campaign.redactor({}).redact_yaml(campaign.text)


def test_what_a_rule_prints_is_redacted(tmp_path):
    rule = "import os\nclass Mine:\n def choose(self, _):\n  print('with', os.environ['MY_TOKEN'])\n  return 0"
    (tmp_path / "mine.py").write_text(rule)
    text = SMALL_MEDIA + "duration: 2s\nserver: {protocol: dash}\nclients: [{abr: 'mine.py:Mine'}]"
    run = "run", write_scenario(tmp_path, text), "--engine", "virtual", "--out", tmp_path / "o", "--no-report"
    done = subprocess.run(
        [sys.executable, "-m", "testbed", *run], env=os.environ | {"MY_TOKEN": "sesame"}, capture_output=True, text=True
    )
    assert "with REDACTED" in done.stderr and "sesame" not in done.stderr


def test_a_secret_that_an_override_replaces_is_not_stored_either(tmp_path):
    path = write_scenario(tmp_path, "duration: 2s\nclients: [{name: v, command: [play, MADEUP1111]}]")
    scenario = load_scenario(path, ["clients.v.command=[play, MADEUP2222]"])
    assert "MADEUP" not in scenario.public(scenario.text) + scenario.public(scenario.overrides[0])


PAGE = """<!doctype html><video autoplay muted width=320 height=180></video><script>
// A full capture keeps this page as it is, so its secrets are put together here.
document.cookie = ["id=plan", "ted-cookie"].join("");
const bare = ["PLAN", "TED4BARE77"].join("");
fetch("play.json").then((answer) => answer.json()).then(async (told) => {
  console.error(`${"padding ".repeat(23)}with ${told.secret} ${document.cookie} ${bare} ${told.url}`);
  await fetch("play.json", {headers: {Authorization: `Bearer ${told.token}`, Anything: told.secret}});
  document.querySelector("video").src = told.url;
  throw new Error(`${told.token} is refused at ${told.url}`);
});
</script>"""
SIGNED = "gone/a.m3u8?X-Amz-Signature=planted-signature&zq=planted-query&CMCD=br%3D3200"


@pytest.mark.live
@pytest.mark.peers
@pytest.mark.draws
def test_no_secret_is_in_any_file_or_message_of_a_run(tmp_path):
    """In URLs, headers, cookies, a page's console, a command's arguments and the environment."""
    need("chromium")
    need("curl")
    need_namespaces()
    (tmp_path / "www").mkdir()
    (tmp_path / "www/index.html").write_text(PAGE)
    told = {"url": SIGNED, "token": "planted-token", "secret": "planted-header"}
    (tmp_path / "www/play.json").write_text(json.dumps(told))
    script = 'curl -sv "$@"; env > "$OUT/env.txt"; echo "no right for $TOKEN $INHERITED $*" >&2; exit $STATUS'
    (tmp_path / "play.sh").write_text(f"OUT=$1; shift\n{script}")
    words = "sh, play.sh, $out, -u, 'me:planted-login', --pass, planted-password, -H, 'Z: planted-argument', $url"
    text = f"""
duration: 4s
capture: full
server:
  protocol: hls
  command: [{sys.executable}, -m, http.server, 8000, -d, www]
  url: "http://$server:8000/{SIGNED.replace("planted", "planted-written")}&e=${{env:TOKEN}}"
clients:
  - {{name: page, page: "http://$server:8000/index.html?id=planted-page"}}
  - {{name: built-in, player: http}}
  - {{name: own, command: [{words}]}}
expect: [outcome == played]
"""
    environment = os.environ | {"TOKEN": "planted" + "Ab3x" * 150 + "planted-end", "INHERITED": "PLANTED4ENV77"}
    path = write_scenario(tmp_path, text)
    out = tmp_path / "out"
    said = [command("check", path, env=environment)]
    for status in ("0", "1"):
        run = "run", path, "--out", out / status, "--junit", out / f"{status}.xml", "--retries", "0"
        said.append(command(*run, env=environment | {"STATUS": status}, status=1))
    basic = base64.b64encode(b"me:planted-login").decode()
    assert not leaks(out, *said, forms=("planted", "PLANTED", "Ab3x", basic))
    assert "status 1: no right for REDACTED REDACTED" in said[2].stdout
    assert "is refused at gone/a.m3u8?" in (out / "0/runs/run_r1/page/stderr.log").read_text()
    readable = "/gone/a.m3u8?X-Amz-Signature=REDACTED&zq=REDACTED&CMCD=br%3D3200"
    for client in ("page", "built-in"):
        assert readable in (out / "0/runs/run_r1" / client / "events.jsonl").read_text()
    assert "/play.json" in str(tshark(out / "0/runs/run_r1/server-side.pcap", "http.request.uri", where="http.request"))
    assert "/gone/a.m3u8" in (out / "0/report.html").read_text()
