"""What phones and their networks do to the rating pages, in Chromium at a phone's size."""

from contextlib import closing, contextmanager

import pytest

from testbed.study.export import long_rows
from testbed.study.storage import Database
from tests.study.browsing import AGAIN, PHONE, browser, press, watch_until_asked
from tests.study.served import call, exported, serving, state
from tests.support import need, need_namespaces, write_scenario

pytestmark = [pytest.mark.live, pytest.mark.peers]

HEAD = "overview: []\ntraining: []\nform: []\n"
PREPARED = f"""{HEAD}
media: {{size: 160x96, fps: 10}}
sources: {{file: pattern, duration: 1s}}
conditions: [{{name: plain}}]
questions: [quality, content]
"""
STREAMED = f"""{HEAD}
media: {{size: 192x144, fps: 15, segment: 1s, ladder: [400kbit]}}
sources: {{file: pattern, duration: 3s}}
"""
HIDE = """
  Object.defineProperty(document, "hidden", { value: true, configurable: true });
  document.dispatchEvent(new Event("visibilitychange"));
  delete document.hidden;
"""
IN_MID_CLIP = """() => {
  window.isArmed = true;
  const timer = setInterval(() => {
    const video = document.querySelector("video");
    if (!(video?.currentTime > 0.1)) return;
    clearInterval(timer);
    window.isArmed = false;
    STATEMENT;
  }, 10);
}"""


@pytest.fixture(scope="module")
def chromium():
    with browser() as (open_page, _):
        yield open_page


@pytest.fixture
def phone(chromium):
    """Opens a subject's link at their first clip, or any other page."""
    pages = []

    def open_link(link):
        if "/s/" in link:
            call(link + "form", {})
        pages.append(chromium(link, **PHONE))
        return pages[-1]

    yield open_link
    for page in pages:
        page.close()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("study")


@pytest.fixture(scope="module")
def links(folder):
    """The links of the prepared study that no test has used."""
    with serving(write_scenario(folder, PREPARED), folder) as served:
        yield iter(enumerate(served.links, 1))


@contextmanager
def streamed(folder, conditions, *flags, port=0):
    need("npm")
    need_namespaces()
    with serving(write_scenario(folder, f"{STREAMED}conditions: {conditions}"), folder, *flags, port=port) as served:
        yield served


def begin(page):
    press(page, "Continue")
    press(page, "Play")


def until_playing(page):
    page.wait_for_function("() => document.querySelector('video')?.currentTime > 0.1")


def play_and_then(page, statement):
    """Presses Play, and runs this in mid-clip. The page does it itself, since a busy test could come too late."""
    page.evaluate(IN_MID_CLIP.replace("STATEMENT", statement))
    press(page, "Play")
    page.wait_for_function("() => !window.isArmed")


def offered_again(page):
    page.get_by_text(AGAIN).wait_for()
    page.get_by_role("button", name="Play", exact=True, disabled=False).wait_for()


def votes_of(folder, subject):
    return [row for row in exported(folder) if row["subject"] == str(subject)]


def test_a_clip_that_the_device_pauses_or_hides_is_offered_again_and_then_counts(phone, links, folder):
    subject, link = next(links)
    page = phone(link)
    press(page, "Continue")
    for statement in ("video.pause()", HIDE):
        play_and_then(page, statement)
        offered_again(page)
        assert not state(link)["played"]
    # Neither turning the phone nor losing the network touches a clip that is loaded.
    with page.expect_request_finished(lambda request: request.url.endswith("/start")):
        press(page, "Play")
    page.context.set_offline(True)
    page.set_viewport_size({"width": 844, "height": 390})
    page.get_by_text("The server cannot be reached").wait_for()
    page.context.set_offline(False)
    page.get_by_text("Good").tap()
    page.get_by_text("Neutral").tap()
    page.get_by_text("That was all").wait_for()
    [row] = votes_of(folder, subject)
    assert row["interruptions"].startswith("paused hidden")
    assert row["valid"] == "true" or row["invalid_reason"].startswith("device_stall")


def test_a_seek_a_change_of_rate_and_a_reload_use_up_the_attempts_and_the_session_moves_on(phone, links, folder):
    subject, link = next(links)
    page = phone(link)
    press(page, "Continue")
    for statement in ("video.currentTime = 0.7", "video.playbackRate = 1.5"):
        play_and_then(page, statement)
        offered_again(page)
    play_and_then(page, "location.reload()")
    page.get_by_text("so it is left out").wait_for()
    press(page, "Continue")
    page.get_by_text("That was all").wait_for()
    [row] = votes_of(folder, subject)
    assert (row["quality"], row["valid"], row["interruptions"]) == ("", "false", "seek speed hidden")


def test_a_missing_clip_is_named_and_one_that_cannot_be_decoded_is_offered_again(phone, links, folder):
    _, link = next(links)
    page = phone(link)
    clip = folder / "stimuli/pattern_plain.mp4"
    away = clip.rename(folder / "away")
    try:
        press(page, "Continue")
        page.get_by_text("This clip is missing").wait_for()
    finally:
        away.rename(clip)
    page.route("**/clip", lambda route: route.fulfill(body=b"no video", content_type="video/mp4"))
    press(page, "Continue")
    page.get_by_text("The test begins").wait_for()
    begin(page)
    offered_again(page)


def test_a_grade_answers_once_is_marked_survives_going_offline_and_a_second_tab_is_told(phone, links, folder):
    subject, link = next(links)
    page = phone(link)
    begin(page)
    watch_until_asked(page)
    other = phone(link)
    other.get_by_text("Good").tap()
    page.keyboard.press("4")
    page.keyboard.down("4")
    assert page.get_by_role("button", pressed=True).inner_text().split() == ["4", "Good"]
    page.get_by_text("How was the content?").wait_for()
    # The key is still held.
    page.keyboard.down("4")
    page.keyboard.up("4")
    assert not page.get_by_role("button", pressed=True).count()

    page.context.set_offline(True)
    page.get_by_text("Boring").tap()
    page.get_by_text("The server cannot be reached").wait_for()
    page.goto("about:blank")
    page.context.set_offline(False)
    page.goto(link)
    page.get_by_text("That was all").wait_for()

    other.get_by_text("Boring").tap()
    other.get_by_text("has gone on in another tab").wait_for()
    [row] = votes_of(folder, subject)
    assert (row["quality"], row["content_vote"], row["revision"]) == ("4", "1", "0")


def test_a_streamed_trial_is_offered_again_after_a_wifi_drop_and_a_server_restart(phone, tmp_path):
    conditions = "[{name: tight, link: {down: {rate: 400kbit}}}]"
    with streamed(tmp_path, conditions) as served:
        progress = phone(served.progress)
        page = phone(served.links[0])
        begin(page)
        until_playing(page)
        page.context.set_offline(True)
        page.get_by_text("The server cannot be reached").wait_for()
        page.context.set_offline(False)
        offered_again(page)
        press(page, "Play")
        until_playing(page)
    progress.get_by_text("The server cannot be reached").wait_for()
    with streamed(tmp_path, conditions, port=served.port):
        offered_again(page)
        press(page, "Play")
        page.get_by_text("Good").tap()
        progress.get_by_text("1 of 24 votes are in").wait_for()
        assert not progress.get_by_text("cannot be reached").count()
    [row] = exported(tmp_path)
    assert row["interruptions"].startswith("offline offline")
    assert row["plays"] == "3"


def test_a_slow_network_of_the_subjects_gives_no_vote_and_a_slow_start_shows_life(phone, tmp_path):
    with streamed(tmp_path, "[{name: fast, link: {down: {rate: 20Mbit}}}]", "--set=sources.duration=1s") as served:
        page = phone(served.links[0])
        press(page, "Continue")
        session = page.context.new_cdp_session(page)
        slow = {"offline": False, "latency": 0, "downloadThroughput": 20_000, "uploadThroughput": -1}
        session.send("Network.enable")
        session.send("Network.emulateNetworkConditions", slow)
        press(page, "Play")
        page.locator(".waiting").wait_for()
        offered_again(page)
        assert "subject_network" in served.process.stderr.readline()


def test_prepared_and_streamed_clips_of_one_size_and_bit_rate_get_the_same_score(phone, tmp_path):
    conditions = "[{name: prepared, bitrate: 400kbit}, {name: streamed, rung: highest}]"
    with streamed(tmp_path, conditions, "--set=sources.duration=2s", "--set=screen=640x480") as served:
        page = phone(served.links[0])
        for _ in range(2):
            begin(page)
            watch_until_asked(page)
            page.get_by_text("Good").tap()
        page.get_by_text("That was all").wait_for()
    rows = {row["condition"]: row for row in exported(tmp_path)}
    assert float(rows["streamed"]["watched_pct"]) == 100
    # A streamed clip's startup delay, and any stall of a busy host's, are its own.
    with closing(Database(str(tmp_path / "votes.db"))) as database:
        votes = database.votes(None)
    for vote in votes:
        vote["facts"]["playback"]["stalls"] = []
    header, first, second = long_rows(votes)
    column = header.index("model_qoe")
    assert first[column] == pytest.approx(second[column], abs=0.03)
