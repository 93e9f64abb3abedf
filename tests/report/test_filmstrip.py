"""What the viewer saw, in the report and in a film of several runs."""

import json
import re
import shutil

import av
import numpy as np
import pytest
from PIL import ImageColor
from scipy import signal

import testbed
from testbed.assessment.pictures.states import COLOURS
from testbed.assessment.pictures.stored import screen_of, settings_of
from testbed.assessment.scored_results import ScoredResults
from testbed.report import drawing
from testbed.report.filmstrip import filmstrips
from testbed.report.groups import groups_of
from tests.support import SMALL_MEDIA, command, write_scenario

# Of the pattern, in which no picture comes twice.
CASES = (
    "media: {size: 128x96, bitrate: 300kbit}\n"
    "duration: 16s\nclients: [{on_loss: $on_loss, screen: 128x96}]\n"
    "impairments: [{from: 4s, to: 10s, down: {loss: $loss}}]\n"
    "sweep: {on_loss: [freeze, conceal], loss: [0%, 25%]}\n"
)


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cases")
    return testbed.run(write_scenario(folder, CASES), out=folder / "out", engine="virtual")


def runs_of(results):
    return [results.path / "runs" / row["run"] for row in results.summary()]


def test_each_condition_has_a_row_whose_frozen_pictures_are_marked_and_stand_still(cases):
    results = ScoredResults(cases)
    with drawing.styled():
        [strip], causes = filmstrips(results, groups_of(results.rows()))
    [axes] = strip.figure.axes
    rows = {}
    for image in axes.images:
        left_s, right_s, bottom, _ = image.get_extent()
        tags = [t for t in axes.texts if t.get_text() in COLOURS and left_s < t.get_position()[0] < right_s]
        tag = [t.get_text() for t in tags if abs(t.get_position()[1] - bottom) < 0.1]
        rows.setdefault(bottom, []).append(((left_s + right_s) / 2, tag, image.get_array().tobytes()))
    clean, frozen, _, concealed = rows.values()
    assert causes == [] and not any(tag for _, tag, _ in clean) and len({still for *_, still in clean}) == len(clean)
    held = [(time_s, still) for time_s, tag, still in frozen if tag == ["frozen"]]
    assert len(held) > 3 and all(6 < time_s < 14 for time_s, _ in held)
    assert len({still for _, still in held}) == cases.summary()[1]["freezes"] < 3
    assert sum(tag == ["damaged"] for _, tag, _ in concealed) > 2
    assert frozen[-1][2] == concealed[-1][2] == clean[-1][2]
    titles = " ".join(text.get_text() for text in axes.texts)
    assert all(f"MOS {row['mos']:.2f}" in titles for row in cases.summary())
    assert titles.count("link impaired") == 4


@pytest.mark.parametrize(
    "more",
    [
        "clients: [{on_loss: conceal}]",
        "clients: [{on_loss: conceal}]\nmedia: {size: 128x96, bitrate: 300kbit, b_frames: 2, codec: h265}",
        "server: {adaptation: switch}",
        "server: {adaptation: thin}",
    ],
)
def test_a_still_is_what_decoding_the_whole_run_shows_at_that_time(tmp_path, more):
    text = SMALL_MEDIA * ("media" not in more) + f"duration: 16s\nlink: {{down: {{loss: 4%}}}}\n{more}"
    results = testbed.run(write_scenario(tmp_path, text), out=tmp_path / "o", engine="virtual", report=False)
    record = (folder := results.run("run_r1")).record()
    screen = screen_of(record, folder, settings_of(record, folder).clients[0])
    whole = {}
    for beat in screen.beats():
        whole.setdefault(beat.shown.time_s, beat.shown.frame.to_ndarray())
    times_s = [0.5, 4.01, 7.51, 10.21, 13.91]
    first, *stills = screen.stills(times_s)
    assert first is None
    for time_s, still in zip(times_s[1:], stills, strict=True):
        assert still.time_s == max(shown_s for shown_s in whole if shown_s <= time_s)
        assert np.array_equal(still.frame.to_ndarray(), whole[still.time_s])


def test_the_findings_say_what_the_network_cost_and_what_it_went_to(cases):
    page, worst = (cases.path / "report.html").read_text(), min(cases.summary(), key=lambda row: row["mos"])
    total, parts = re.search(r"The network cost ([\d.]+) points at most, with .*?: (.*?)\.<", page).groups()
    buffer = json.loads((cases.path / "runs" / worst["run"] / "run.json").read_text())["players"]["viewer"]["mos_costs"]
    assert float(total) == pytest.approx(worst["mos_ideal"] - worst["mos"] - buffer["buffer"], abs=0.006)
    assert sum(map(float, re.findall(r"([\d.]+) to", parts))) == pytest.approx(float(total), abs=0.02)
    assert "to freezes" in parts and "to concealed loss" in page and "Henkes" in page


def test_a_report_whose_video_is_gone_says_so_and_keeps_the_rest(cases, tmp_path):
    command("replay", runs_of(cases)[0], "--out", source := tmp_path / "source.mp4")
    text = "duration: 4s\nmedia: {source: source.mp4, size: 128x96, bitrate: 200kbit}"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TESTBED_CACHE", str(tmp_path / "cache"))
        command("run", write_scenario(tmp_path, text), "--engine", "virtual", "--no-report", "--out", tmp_path / "o")
        shutil.rmtree(tmp_path / "cache")
        source.unlink()
        command("report", tmp_path / "o")
    page = (tmp_path / "o/report.html").read_text()
    assert "source.mp4" in page and "MOS is" in page and not (tmp_path / "o/figures/filmstrip.png").exists()


@pytest.mark.peers
def test_several_runs_play_side_by_side_on_one_clock(cases, tmp_path):
    clean, frozen, *_ = runs_of(cases)
    command("replay", clean, frozen, "--out", film := tmp_path / "both.mp4")
    with av.open(film) as file:
        assert file.streams.audio and file.duration / 1e6 == pytest.approx(16, abs=0.1)
        frames = {round(f.time, 1): f.to_ndarray(format="rgb24").astype(int) for f in file.decode(video=0)}

    def screens(time_s):
        return [half[40:230, 20:300] for half in np.split(frames[time_s], 2, axis=1)]

    def marked(half):
        return (np.abs(half - ImageColor.getrgb(COLOURS["frozen"])).max(axis=2) < 25)[25:40, 5:50].mean() > 0.5

    assert all(np.abs(np.subtract(*screens(time_s))).mean() < 4 for time_s in (4, 15))
    moved = [np.abs(a - b)[20:].mean() for a, b in zip(screens(7), screens(8.6), strict=True)]
    assert moved[0] > 10 > 2 > moved[1]
    assert [marked(half) for time_s in (4, 9) for half in np.split(frames[time_s], 2, axis=1)] == [0, 0, 0, 1]
    assert "at most 12" in command("replay", *[clean] * 13, status=2).stderr
    assert "not a run's folder" in command("replay", clean, tmp_path, status=2).stderr


def test_the_first_viewers_sound_is_whole_in_a_film_of_a_higher_frame_rate(tmp_path):
    text = "duration: 5s\nmedia: {size: 64x48, bitrate: 60kbit, fps: $fps}\nsweep: {fps: [5, 20]}"
    results = testbed.run(write_scenario(tmp_path, text), out=tmp_path / "o", engine="virtual", report=False)
    sounds = []
    for count in (1, 2):
        command("replay", *runs_of(results)[:count], "--out", film := tmp_path / f"{count}.mp4")
        with av.open(film) as file:
            sounds.append(np.concatenate([frame.to_ndarray()[0] for frame in file.decode(audio=0)]))
    alone, beside = sounds[0][16_000:48_000], sounds[1]
    at = signal.correlate(beside, alone, "valid").argmax()
    assert np.corrcoef(alone, beside[at : at + len(alone)])[0, 1] > 0.9
