"""Users' own pages, with films that FFmpeg made."""

import json
import shutil
import sys

import pytest

from testbed.engines.live.certificate import make_certificate
from testbed.results.problems import RunError
from tests.streaming.packages import ffmpeg, make_film, read_by_ffprobe
from tests.support import command, need, need_namespaces, table, write_scenario

pytestmark = [pytest.mark.live, pytest.mark.peers, pytest.mark.draws]

VIDEO = '<video autoplay src="large.mp4"></video>'
KINDS = {
    "plain": VIDEO,
    "shadow": f'<div id="d"></div><script>d.attachShadow({{mode: "closed"}}).innerHTML = `{VIDEO}`</script>',
    "frame": '<iframe src="http://198.18.0.1:8000/plain.html"></iframe>',
    "largest": f'<video autoplay muted src="small.mp4"></video><p style="height: 3000px"></p>{VIDEO}',
}
GUARDED = """
import base64, http.server

class Guarded(http.server.SimpleHTTPRequestHandler):
    def do_GET(self):
        if self.headers["Authorization"] == "Basic " + base64.b64encode(b"me:s3cret").decode():
            return super().do_GET()
        self.send_response(401)
        self.send_header("WWW-Authenticate", 'Basic realm="staging"')
        self.end_headers()

http.server.test(Guarded, port=8000, bind="0.0.0.0")
"""


@pytest.fixture(scope="module")
def films(tmp_path_factory):
    need("chromium")
    need_namespaces()
    film = make_film((folder := tmp_path_factory.mktemp("films")) / "film.mp4", seconds=6)
    for name, stream in (("small", 0), ("large", 1)):
        ffmpeg(folder, "-i", film, f"-map 0:v:{stream} -map 0:a -c copy -movflags faststart {name}.mp4")
    (folder / "plain.html").write_text(VIDEO)
    return folder


@pytest.fixture
def visit(bench, films):
    shutil.copytree(films, bench.folder, dirs_exist_ok=True)

    def run(page, more="duration: 5s", how=bench.live, **keys):
        (bench.folder / "index.html").write_text(f"<!doctype html>{page}")
        return how(more, f"clients: {json.dumps([{'page': 'index.html', **keys}])}")

    return run


def forms(run):
    return {(s["width"], s["height"], round(s["fps"]), s["codec"]) for s in run.events("segment")}


@pytest.mark.parametrize("kind", KINDS)
def test_a_video_is_found_and_measured_wherever_it_is(visit, films, kind):
    server = {"command": [sys.executable, "-I", "-m", "http.server", "8000"], "port": 8000}
    run = visit(KINDS[kind], "duration: 5s\n" + f"server: {json.dumps(server)}" * (kind == "frame"))
    assert forms(run) == {(128, 96, 10, "h264")} and 1 < run.measures["mos"] <= 5 and not run.measures["freezes"]
    assert run.measures["bitrate_kbps"] == pytest.approx(read_by_ffprobe(films / "large.mp4")[0][4], rel=0.15)
    assert any(request["url"].endswith("/large.mp4") for request in run.events("request"))
    assert run.folder.host("viewer").screenshot.exists()
    assert (kind == "largest") == ("other_videos" in run.record.warning_kinds)


def test_a_function_clicks_and_a_selector_names_the_smaller_video(visit, bench):
    (bench.folder / "mine.py").write_text("def start(page):\n    page.click('button')\n")
    page = f'{VIDEO}<video id="s" src="small.mp4"></video><button id="b">Play</button><script src="b.js"></script>'
    (bench.folder / "b.js").write_text("b.onclick = () => s.play()")
    assert forms(visit(page, "duration: 5s\nlink: {both: {delay: 150ms}}", selector="#s", script="mine.py:start")) == {
        (64, 48, 10, "h264")
    }


CRASH = """
import os, signal

def work(page):
    page.wait_for_timeout(2000)
    for process in page.context.browser.new_browser_cdp_session().send("SystemInfo.getProcessInfo")["processInfo"]:
        if process["type"] == "renderer":
            os.kill(process["id"], signal.SIGKILL)
"""
SCRIPT = """
def work(page):
    page.wait_for_timeout(1000)
    page.click("button")
    page.wait_for_timeout(1500)
    page.click("button")
    page.wait_for_timeout(1000)
    page.click("button")
    page.wait_for_timeout(1000)
    page.evaluate("v.pause()")
    page.wait_for_timeout(500)
    page.evaluate("v.currentTime = 4; v.play()")
"""


def test_the_scripts_pauses_and_the_videos_end_are_free_and_a_pause_of_the_pages_own_is_a_stall(visit, bench):
    (bench.folder / "mine.py").write_text(SCRIPT)
    own = "v.onseeked = () => setTimeout(() => { v.pause(); setTimeout(() => v.play(), 1000) }, 800)"
    button = '<button onclick="v.paused ? v.play() : v.pause()">Play</button>'
    run = visit(
        f'<video id="v" src="large.mp4"></video>{button}<script>{own}</script>', "duration: 11s", script="mine.py:work"
    )
    states = [state["state"] for state in run.events("state")]
    assert states == ["playing", "paused", "playing", "paused", "seeking", "playing", "rebuffering", "playing", "ended"]
    assert run.events("start")[0]["time_s"] > 1 + run.measures["page_load_s"] and run.measures["startup_s"] < 0.5
    assert (run.measures["seeks"], run.measures["frozen_s"]) == (1, pytest.approx(1, abs=0.2))
    assert run.record.outcome("viewer").name == "played" and run.events("end")[0]["time_s"] < 10.5


def test_a_page_whose_renderer_crashes_is_a_result_with_a_named_cause(visit, bench):
    (bench.folder / "mine.py").write_text(CRASH)
    run = visit(VIDEO, "duration: 6s", bench.untimed, script="mine.py:work", screen="128x96")
    outcome = run.record.outcome("viewer")
    assert (outcome.name, outcome.kind, outcome.is_unexplained) == ("playback_failure", "crash", True)
    assert run.measures["frozen_s"] > 3 and run.measures["mos"] < 2.3


def test_a_plain_file_on_a_narrow_link_stalls_for_as_long_as_its_bytes_need(visit, films):
    run = visit(VIDEO, "duration: 16s\nlink: {down: {rate: 150kbit}}")
    needed_s = (films / "large.mp4").stat().st_size * 8 / (150_000 * 1448 / 1514)
    paused_s = run.measures["startup_s"] + run.measures["frozen_s"]
    assert run.measures["freezes"] and needed_s - 6.5 < paused_s < needed_s


@pytest.mark.parametrize(
    ("page", "keys", "said"),
    [
        (
            '<video src="large.mp4"></video>',
            {},
            "start_failure: the page never played: its video is loaded, and nothing asked",
        ),
        ('<video autoplay src="gone.mp4"></video>', {}, "gone.mp4 gave 404"),
        ("", {"page": "http://$server:8080/gone.html?$url"}, "is not there: its server says 404"),
        ("", {"page": "http://$server:9000/"}, "ERR_CONNECTION_REFUSED (start its server"),
        ("", {"page": "http://films.test/"}, "outside: true"),
    ],
)
def test_a_page_that_never_plays_says_why(visit, bench, page, keys, said):
    (bench.folder / "index.html").write_text(page)
    path = write_scenario(bench.folder, f"duration: 3s\nclients: {json.dumps([{'page': 'index.html'} | keys])}")
    done = command(
        "run", path, "--out", bench.folder / "o", "--no-report", status=2 if "outside" in said else 1, untimed=True
    )
    assert said in done.stdout + done.stderr


def test_a_login_in_the_address_opens_the_page_and_a_wrong_one_is_named(visit, bench):
    (bench.folder / "guarded.py").write_text(GUARDED)
    more = f"duration: 4s\nserver: {json.dumps({'command': [sys.executable, '-I', 'guarded.py'], 'port': 8000})}"
    (bench.folder / "index.html").write_text(VIDEO)
    run = bench.untimed(more, "clients: [{page: 'http://me:s3cret@$server:8000/'}]")
    assert forms(run) == {(128, 96, 10, "h264")} and "s3cret" not in str(run.events("start") + run.events("request"))
    path = write_scenario(bench.folder, more + "\nclients: [{page: 'http://me:wrong@$server:8000/'}]")
    done = command("run", path, "--out", bench.folder / "o", "--no-report", status=1, untimed=True)
    assert "put a login" in done.stdout + done.stderr and "me:wrong" not in done.stdout + done.stderr


def test_a_page_that_the_link_keeps_back_is_a_result(visit, bench):
    run = visit(VIDEO, "duration: 3s\nlink: {down: {loss: 100%}}", bench.untimed)
    assert run.measures["mos"] == 1 and "startup_s" not in run.measures
    assert (run.record.outcome("viewer").name, run.record.outcome("viewer").by_link) == ("not_started", True)


def test_a_pages_words_stay_text_in_the_report(visit, bench, no_figures):
    words = "<img src=x onerror=alert(1)>"
    (bench.folder / "index.html").write_text(f"<script>console.error({json.dumps(words + chr(27) + '[2J')})</script>")
    path = write_scenario(bench.folder, "duration: 2s\nclients: [{page: index.html}]")
    done = command("run", path, "--out", out := bench.folder / "o", status=1, untimed=True)
    assert "it has no video" in done.stdout + done.stderr and "\x1b[2J" not in done.stdout + done.stderr
    page = (out / "report.html").read_text()
    assert "&lt;img src=x onerror=alert(1)&gt;" in page and words not in page and "their last screens" in page
    assert table(out / "summary.csv")[0]["outcome"] == "start_failure"


def test_the_requests_of_a_page_and_of_its_worker_are_logged_with_their_bytes(visit, bench):
    fetch = 'fetch("small.mp4", {headers: {Range: "bytes=0-999"}}).then((response) => response.blob())'
    (bench.folder / "work.js").write_text(f"setInterval(() => {fetch}, 500)")
    run = visit(f'{VIDEO}<script>new Worker("work.js"); fetch("nothing.json")</script>', "duration: 4s", bench.untimed)
    found = {event["url"].rpartition("/")[2]: event for event in run.events("request")[::-1]}
    assert [found["small.mp4"][key] for key in ("span", "status", "bytes")] == [[0, 999], 206, 1000]
    assert found["index.html"]["bytes"] == (bench.folder / "index.html").stat().st_size
    assert (found["work.js"]["status"], found["nothing.json"]["status"]) == (200, 404)
    assert run.measures["http_errors"] == 1
    assert all(0 <= e["began_s"] <= e.get("first_byte_s", e["time_s"]) <= e["time_s"] + 0.01 for e in found.values())


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("page.evaluate('1') / helper.ZERO", "ZeroDivisionError"),
        ("sys.exit(0)", "called sys.exit(0)"),
        ("os._exit(0)", "called os._exit(0)"),
        ("page.wait_for_timeout(1e6)", "timed out"),
    ],
)
def test_a_script_that_fails_or_hangs_is_named_with_its_line(visit, bench, line, said):
    (bench.folder / "helper.py").write_text("ZERO = 0")
    (bench.folder / "mine.py").write_text(f"import os, sys, helper\ndef work(page):\n    {line}\n")
    with pytest.raises(RunError) as raised:
        visit(VIDEO, "duration: 2s", bench.once, script={"file": "mine.py", "function": "work", "timeout": "1s"})
    assert raised.value.kind == "user_code" and said in raised.value.cause
    assert f'mine.py", line 3, in work\n    {line}' in raised.value.cause


def test_resume_is_refused_after_a_served_file_has_changed(films, tmp_path):
    shutil.copytree(films, tmp_path, dirs_exist_ok=True)
    (tmp_path / "index.html").write_text(f'<script>fetch("player.json")</script>{VIDEO}')
    (tmp_path / "player.json").write_text("1")
    path = write_scenario(tmp_path, "duration: 2s\nclients: [{page: index.html}]")
    words = "run", path, "--no-report", "--retries", "0", "--out", tmp_path / "o"
    command(*words, untimed=True)
    command(*words, "--resume", untimed=True)
    (tmp_path / "player.json").write_text("2")
    assert "player.json: this has changed" in command(*words, "--resume", status=2).stderr


def test_a_page_gets_neither_a_key_nor_a_linked_file_and_a_linked_video_fails_the_run(visit, bench, films):
    (bench.folder / "linked.mp4").symlink_to(films / "large.mp4")
    (bench.folder / "key.pem").write_text(make_certificate("localhost").key_pem)
    fetches = '<script>fetch("key.pem"); fetch("scenario.yaml")</script>'
    run = visit(f'{fetches}<video autoplay src="linked.mp4"></video>', "duration: 2s", how=bench.once)
    statuses = {event["url"].rpartition("/")[2]: event["status"] for event in run.events("request")}
    assert statuses == {"index.html": 200, "key.pem": 403, "scenario.yaml": 403, "linked.mp4": 403}
    assert run.record.status == "failed"
    assert "linked.mp4 was asked for, and is not served: it is behind a symbolic link" in run.record.problems[0]
    assert run.record.warning_kinds.count("file_withheld") == 2
