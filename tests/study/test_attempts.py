"""Interrupted plays, second tabs and mistyped links, over HTTP."""

import json
import urllib.error
import urllib.request
from collections import Counter

import pytest

from tests.study.served import CLEAN, call, exported, serving, state
from tests.support import command, write_scenario

STUDY = """
media: {size: 64x48, fps: 10, audio: none}
sources: {file: pattern, duration: 2s, count: 2}
conditions: [{name: held, bitrate: 40kbit, freezes: [{at: 1s, length: 500ms}]}]
screen: 64x48
overview: []
training: []
form: []
watch_whole: false
change_vote: true
"""
PAUSED = {"record": {"stop": "paused", "samples": [[0, 0, 0, 0], [1, 1, 10, 0]]}}
STALLED = {"record": {"stop": "ended", "samples": [[0, 0, 0, 0], [1, 1, 10, 0], [5.5, 2.5, 25, 0]]}}
EARLY = {"record": {"stop": "rated", "samples": [[0, 0, 0, 0], [0.5, 0.5, 5, 0]]}}
VOTE = {"revision": 0, "quality": 4}


def play(link, body):
    """Plays the first clip. Without a body, the page never reports back."""
    number = json.loads(call(link + "0/start", {})[1])["play"]
    if body is not None:
        assert call(link + "0/finish", body | {"play": number})[0] == 200
    return number


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("study")


@pytest.fixture(scope="module")
def served(folder):
    with serving(write_scenario(folder, STUDY), folder) as served:
        for link in served.links:
            call(link + "form", {})
        yield served


@pytest.fixture(scope="module")
def rows(served, folder):
    """The exported vote of each case. A subject of its own plays the first clip in these ways, and tries to vote."""
    cases = {
        "clean": [CLEAN],
        "recovered": [PAUSED, None, CLEAN],
        "never_whole": [PAUSED] * 3,
        "always_reloaded": [None] * 4,
        "never_smooth": [STALLED] * 3,
        "early": [EARLY],
        "unrecorded": [{}],
    }
    for link, bodies in zip(served.links, cases.values(), strict=False):
        for body in bodies:
            play(link, body)
        call(link + "0/vote", VOTE)
    found = {int(row["subject"]): row for row in exported(folder)}
    return {name: found[subject] for subject, name in enumerate(cases, 1)}


@pytest.mark.parametrize(
    ("case", "quality", "valid", "kind", "interruptions"),
    [
        ("clean", "4", "true", "", ""),
        ("recovered", "4", "true", "", "paused abandoned"),
        ("never_whole", "", "false", "paused", "paused paused paused"),
        ("always_reloaded", "", "false", "abandoned", "abandoned abandoned abandoned"),
        ("never_smooth", "4", "false", "device_stall", "device_stall device_stall device_stall"),
        ("early", "4", "false", "rated_early", ""),
        ("unrecorded", "4", "false", "unrecorded", ""),
    ],
)
def test_only_a_clean_play_gives_a_valid_vote(rows, case, quality, valid, kind, interruptions):
    row = rows[case]
    assert (row["quality"], row["valid"], row["interruptions"]) == (quality, valid, interruptions)
    assert row["invalid_reason"].partition(":")[0] == kind


def test_the_session_moves_on_after_three_attempts_and_says_so(served, rows):
    now = state(served.links[2])
    assert (now["step"], now["skipped"], now["back"]) == (1, True, None)
    assert not rows["never_whole"]["model_qoe"]
    assert b"Invalid: 5." in call(served.progress)[1]


def test_an_early_vote_is_scored_for_what_was_watched(rows):
    early = rows["early"]
    whole = rows["clean"]
    assert [float(early[name]) for name in ("watched_s", "watched_pct", "freezes")] == [0.5, 25, 0]
    assert [float(whole[name]) for name in ("watched_s", "watched_pct", "freezes")] == [2.5, 100, 1]
    assert float(early["model_fluidity"]) > float(whole["model_fluidity"])
    assert whole["model_psnr"] and not early["model_psnr"]


def test_the_export_for_fitting_has_only_votes_that_are_true_to_their_playback(rows, folder):
    lines = command("study", "export", folder, "--as", "playbacks").stdout.splitlines()
    found = Counter()
    for playback in map(json.loads, lines):
        found[playback["segments"][0]["duration_s"]] += playback["votes"]
    assert found == {2: 2, 0.5: 1}


def test_the_analysis_counts_only_the_valid_votes(rows, folder):
    found = json.loads(command("study", "analyze", folder, "--json").stdout)
    assert found["votes"] == 2


def test_an_interrupted_clip_is_offered_again_and_takes_no_vote(served):
    link = served.links[10]
    play(link, PAUSED)
    assert call(link + "0/finish", CLEAN | {"play": 1})[0] == 200
    assert (state(link)["again"], state(link)["played"]) == (True, False)
    assert call(link + "0/vote", VOTE)[0] == 409


def test_a_play_that_another_tab_has_replaced_cannot_be_finished(served):
    link = served.links[11]
    first = play(link, None)
    play(link, None)
    assert call(link + "0/finish", CLEAN | {"play": first})[0] == 409


@pytest.mark.parametrize("ending", ["s", "progress"])
def test_a_link_works_with_and_without_its_last_slash(served, ending):
    link = served.links[12] if ending == "s" else served.progress
    other = link[:-1] if link.endswith("/") else link + "/"
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(other) as response:
        assert response.url == link


def test_a_link_that_is_cut_short_says_so(served):
    with pytest.raises(urllib.error.HTTPError) as raised:
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open(served.links[0][:-5])
    with raised.value as response:
        assert response.code == 404
        assert b"does not know this link" in response.read()
