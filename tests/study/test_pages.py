"""Whole sittings in Chromium."""

import json

import psutil
import pytest

from tests.attempts import DisturbedError
from tests.study.browsing import AGAIN, PHONE, browser, press, watch_until_asked
from tests.study.served import exported as votes
from tests.study.served import serving
from tests.support import alive, need, need_namespaces, wait_for, write_scenario

pytestmark = [pytest.mark.live, pytest.mark.peers]

NOTE_STARS = """() => {
  window.stars = [];
  const note = () => document.body.textContent.includes("★") && stars.push(1);
  new MutationObserver(note).observe(document.body, { childList: true, subtree: true });
}"""


def test_a_prepared_sitting_by_keyboard_with_a_reload_a_replay_and_a_changed_vote(tmp_path):
    text = """
    media: {size: 160x96, fps: 10}
    sources: [{file: pattern, duration: 1s, name: scene}]
    conditions: [{name: smeared, bitrate: 100kbit, loss: 20%}, {name: stuck, freezes: [{at: 1/2, length: 500ms}]}]
    overview: [stuck]
    training: [smeared]
    questions: [quality, content]
    replay: true
    change_vote: true
    form: [{name: age, label: Âge, choices: [jeune, vieux]}]
    wording: {language: fr, quality: "<b>Qualité</b> ?"}
    """
    with serving(write_scenario(tmp_path, text), tmp_path) as served, browser() as (open_page, seen):
        page = open_page(served.links[0])

        def key(name, on):
            page.get_by_text(on, exact=True).wait_for()
            seen.append(page.content())
            page.keyboard.press(name)

        def watch():
            key("Enter", "Play")
            page.wait_for_function("() => document.querySelector('video')?.currentTime > 0.1")
            assert page.evaluate("() => document.querySelector('video').src.startsWith('blob:')")
            assert not page.get_by_role("button").count()
            page.keyboard.press("5")
            page.locator(".card button").first.wait_for()
            if page.get_by_text(AGAIN).count():
                raise DisturbedError(["device_stall"])

        def rate(quality, content):
            key(quality, "<b>Qualité</b> ?")
            key(content, "How was the content?")

        key("ArrowDown", "Continue")
        page.keyboard.press("Tab")
        page.keyboard.press("Enter")
        for opening, answers in (("First, a few", None), ("Now some practice", "11"), ("The test begins", "23")):
            page.get_by_text(opening).wait_for()
            key("Enter", "Continue")
            watch()
            if answers:
                rate(*answers)
        press(page, "Change my last vote")
        rate("4", "3")
        page.get_by_text("half way").wait_for()
        key("Enter", "Continue")
        watch()
        press(page, "Watch again")
        watch()
        page.get_by_text("Excellent").wait_for()
        page.reload()
        page.get_by_text("Fair").dblclick()
        key("5", "How was the content?")
        page.get_by_text("That was all").wait_for()
        assert page.evaluate("() => document.documentElement.lang") == "fr"
        progress = open_page(served.progress, **PHONE)
        assert progress.evaluate("() => document.documentElement.scrollWidth") == PHONE["viewport"]["width"]
    found = [(v["quality"], v["content_vote"], v["plays"], v["form_age"], v["synthetic"]) for v in votes(tmp_path)]
    assert found == [("4", "3", "1", "jeune", "true"), ("3", "5", "2", "jeune", "true")]
    assert not [word for word in ("smeared", "stuck", "scene", "practice_") if word in "".join(seen)]


def test_two_live_sittings_at_once_in_which_the_slow_trial_really_stalls(tmp_path):
    need("npm")
    need_namespaces()
    text = """
    media: {size: 192x144, fps: 15, segment: 1s, ladder: [200kbit, 800kbit]}
    sources: [{file: pattern, duration: 4s}]
    conditions:
      - {name: starved, rung: highest, link: {down: {rate: 450kbit, delay: 20ms, queue: 400ms}}}
      - {name: adapting, link: {down: {rate: 20Mbit, delay: 5ms}}}
    overview: [adapting]
    training: []
    stars: true
    form: []
    """
    with serving(write_scenario(tmp_path, text), tmp_path) as served, browser() as (open_page, seen):
        pages = [open_page(served.links[0]), open_page(served.links[1], **PHONE)]
        for page in pages:
            page.evaluate(NOTE_STARS)
            press(page, "Continue")
            page.get_by_text("First, a few").wait_for()
            press(page, "Continue")
            press(page, "Play")
        for page in pages:
            watch_until_asked(page, "The test begins")
            assert page.evaluate("() => stars.splice(0).length")
        for _ in range(2):
            for page in pages:
                press(page, "Continue")
                press(page, "Play")
            for page in pages:
                watch_until_asked(page)
                page.get_by_text("Good").click()
        for page in pages:
            page.get_by_text("That was all").wait_for()
            assert not page.evaluate("() => stars.length")
        wait_for(lambda: len(alive(psutil.Process(served.process.pid).children(recursive=True))) == 1)
    rows = votes(tmp_path)
    assert sorted((row["device"], row["condition"]) for row in rows) == [
        (d, c) for d in ("pc", "phone") for c in ("adapting", "starved")
    ]
    waited_s = {(row["device"], row["condition"]): float(row["startup_s"]) + float(row["frozen_s"]) for row in rows}
    for row in rows:
        # 4 s at over 860 kbit/s take 8 s to cross 450 kbit/s. A busy host can only add to a wait, or move a stall into
        # the start-up, so the quick trial is held to no time of its own.
        if slow := row["condition"] == "starved":
            assert waited_s[row["device"], "starved"] > max(3.5, waited_s[row["device"], "adapting"]), rows
            assert (int(row["freezes"]) > 0 or float(row["startup_s"]) > 5) and row["rung_kbps"] == "800", row
        assert float(row["link_delay_ms"]) > (19 if slow else 4) and row["dropped_frames"] and row["server_load"]
        assert json.loads((tmp_path / "trials" / row["run"] / "run.json").read_text())["status"] == "done"
    token = served.links[0].split("/")[-2]
    assert not any(token in path.read_text() for path in tmp_path.glob("trials/*/viewer/events.jsonl"))
    assert not [
        word
        for word in ("starved", "adapting", "800")
        if word in "".join(url.split("/", 5)[-1] for url in seen if "/live/" in url)
    ]
