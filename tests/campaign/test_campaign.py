"""Nights of a campaign, on the virtual engine."""

import json
import re
import signal
import subprocess
import sys
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from testbed.campaign import night as nights
from testbed.campaign.night import run_night
from testbed.campaign.schema import load_campaign
from testbed.engines import record
from testbed.errors import InputError, MachineError
from testbed.lab.inventory import load_inventory
from testbed.results.nights import CampaignFolder
from testbed.runner.pool import Observer
from tests.support import ROOT, SMALL_MEDIA, TESTBED, command, need, started, table, wait_for, write_scenario

pytestmark = pytest.mark.usefixtures("no_figures")

HEAD = "name: c\nscenarios: [scenario.yaml]\nengine: virtual\n"
SCENARIO = SMALL_MEDIA + "duration: 10s\nrepeat: 6\nlink: {down: {loss: 0%}}"


def campaign(folder, more="", scenario=SCENARIO):
    write_scenario(folder, scenario)
    return write_scenario(folder, HEAD + more, "campaign.yaml")


class Order(Observer):
    def __init__(self):
        self.runs = []

    def finished(self, scenario, record):
        self.runs.append(record.run)


def test_a_worse_night_is_flagged_and_a_like_or_better_one_is_not(tmp_path):
    tell = [sys.executable, "-c", "import sys; print(*sys.argv[1:])", "$status", "$regressions", "$out", "$$HOME; x"]
    for loss in ("0%", "0%", "20%", "0%"):
        path = campaign(tmp_path, f"overrides: {{link.down.loss: {loss}}}\non_finish: {json.dumps(tell)}")
        said = command("campaign", "run", path, "--out", tmp_path / "o").stdout
        assert ("regression in test: Mean MOS" in said) == (loss == "20%")
    every = CampaignFolder(tmp_path / "o").nights()
    assert [night.baseline for night in every] == [None, *(night.name for night in every[:-1])]
    bad = tmp_path / "o" / every[2].name
    assert (bad / "on_finish.log").read_text() == f"0 {len(every[2].regressions)} {bad} $HOME; x\n"
    assert every[2].regressions[0] in (tmp_path / "o/index.html").read_text()
    assert command("campaign", "status", path, "--out", tmp_path / "o").stdout.count("6/6") == 4


def night_of(folder, overrides, valid=None):
    """What the page says of a night. Only the runs whose names `valid` matches are valid, if it is given."""
    loaded = load_campaign(campaign(folder, f"overrides: {{{overrides}}}"))
    with pytest.MonkeyPatch.context() as patch:
        if valid:
            conclude = record.conclude

            def judged(job, evidence):
                made = conclude(job, evidence)
                return made if re.search(valid, made.run) else replace(made, valid=False, problems=["late"])

            patch.setattr(record, "conclude", judged)
        night, _ = run_night(loaded, CampaignFolder(folder / "o"), Observer())
    return night, (folder / "o/index.html").read_text().partition("<h2>Nights")[0]


def test_a_night_is_set_against_the_last_valid_runs_and_says_what_it_could_not_compare(tmp_path):
    good, page = night_of(tmp_path, "")
    assert "Nothing was compared" in page
    _, page = night_of(tmp_path, "", valid="none")
    assert "not compared, having no valid run: viewer" in page and "Nothing is worse" not in page
    _, page = night_of(tmp_path, "", valid="r1")
    assert "not tested" in page and "nothing is known of regressions" in page
    bad, page = night_of(tmp_path, "link.down.loss: 20%")
    assert bad.baseline == good.name and "Regression in test: MOS, viewer: " in page
    assert f"since {good.name}, the scenario has changed" in page
    _, page = night_of(tmp_path, "link.down.loss: 20%")
    assert f"Nothing is worse than in {bad.name}" in page and "has changed" not in page


def test_a_fall_that_cannot_be_tested_is_shown_and_each_case_has_its_own_baseline(tmp_path):
    night_of(tmp_path, "repeat: 1")
    _, page = night_of(tmp_path, "repeat: 1, link.down.loss: 20%")
    assert "worse, but not tested for want of repeats: MOS, viewer: " in page and "Nothing is worse" not in page
    swept = "link.down.delay: $d, sweep.d: [1ms, 2ms]"
    both, page = night_of(tmp_path, swept)
    assert "not compared, having no baseline: d 1ms; d 2ms" in page
    one, _ = night_of(tmp_path, swept, valid="1ms")
    last, page = night_of(tmp_path, f"{swept}, link.down.loss: 20%")
    assert last.baseline == one.name and f"were set against {both.name}" in page
    assert all(f"MOS, d {delay}: " in page for delay in ("1ms", "2ms"))


@pytest.mark.peers
@pytest.mark.parametrize("filled", ["", "cat /dev/zero > $0/full;"])
def test_on_finish_runs_when_the_disk_is_full(tmp_path, filled):
    need("unshare")
    path = campaign(tmp_path, "retries: 0\non_finish: [sh, -ec, 'echo told; echo $status > told']")
    (disk := tmp_path / "disk").mkdir()
    script = f'mount -t tmpfs -o size=100k none "$0"; {filled} exec "$@"'
    words = ["unshare", "-Urm", "sh", "-c", script, disk, *TESTBED, "campaign", "run", path, "--out", disk / "o"]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 3 and "No space left" in done.stderr + done.stdout and "Traceback" not in done.stderr
    assert (tmp_path / "told").read_text() == "3\n"


@pytest.mark.parametrize("overslept_s", [0, 60])
def test_no_retry_starts_after_the_window_has_closed(tmp_path, monkeypatch, overslept_s):
    loaded = load_campaign(campaign(tmp_path, "window: 22:30-06:00\ntimezone: UTC\nretries: 5"))
    clock, starts = [datetime(2027, 1, 4, 5, 59, tzinfo=UTC)], []

    def away(*_):
        starts.append(clock[-1].second)
        raise MachineError("the lab is away")

    monkeypatch.setattr(nights, "open_site", away)
    monkeypatch.setattr(nights.time, "sleep", lambda s: clock.append(clock[-1] + timedelta(seconds=s + overslept_s)))
    night, status = run_night(loaded, CampaignFolder(tmp_path / "o"), Observer(), now=lambda: clock[-1])
    assert (starts, night.state, status) == ([0] if overslept_s else [0, 5, 25], "incomplete", 3)


def test_a_given_baseline_is_used_and_a_missed_expectation_or_command_gives_status_1(tmp_path):
    path = campaign(
        tmp_path, "baseline: good\noverrides: [link.down.loss=20%, expect=freezes == 0]\non_finish: ['false']"
    )
    command("run", tmp_path / "scenario.yaml", "--engine", "virtual", "--no-report", "--out", tmp_path / "good")
    said = command("campaign", "run", path, "--out", tmp_path / "o", status=1).stdout
    assert all(text in said for text in (": done", "regression in", "freezes == 0", "false ended with status 1"))


def test_no_run_starts_outside_the_window_and_resuming_completes_the_night(tmp_path):
    loaded = load_campaign(campaign(tmp_path, "window: 22:30-06:00\ntimezone: UTC\nshuffle: yes\njobs: 1"))
    folder, order = CampaignFolder(tmp_path / "o"), Order()
    with pytest.raises(MachineError, match="outside the campaign's window, 22:30"):
        run_night(loaded, folder, order, now=lambda: datetime(2027, 1, 4, 12, tzinfo=UTC))

    def clock():
        return datetime(2027, 1, 4, 5, 30, tzinfo=UTC) + timedelta(minutes=10 * len(order.runs))

    night, status = run_night(loaded, folder, order, now=clock)
    assert (night.state, status, len(order.runs), night.problems[0]) == ("incomplete", 1, 3, "the window closed first")
    night, status = run_night(loaded, folder, order, resume=True, any_time=True, now=clock)
    assert (night.state, status, len(folder.nights())) == ("done", 0, 1)
    assert order.runs != sorted(order.runs) == [f"run_r{n}" for n in range(1, 7)]


def test_a_campaign_never_overlaps_and_after_kill_9_resumes_unless_it_has_changed(tmp_path):
    long = SMALL_MEDIA + "duration: 40s\nrepeat: 12"
    words = "campaign", "run", campaign(tmp_path, "jobs: 1", long), "--out", (out := tmp_path / "o")
    with started(*words) as first:
        [done, *_] = wait_for(lambda: list(out.glob("*/test/runs/*/run.json")))
        first.send_signal(signal.SIGSTOP)
        assert "running already" in command(*words, status=3).stderr
        assert " running " in command("campaign", "status", *words[2:]).stdout
    assert " interrupted " in command("campaign", "status", *words[2:]).stdout
    written = done.stat().st_mtime_ns
    write_scenario(tmp_path, long + "\nseed: 2")
    assert "changed" in command(*words, "--resume", status=2).stderr
    write_scenario(tmp_path, long)
    command(*words, "--resume")
    [summary] = out.glob("*/test/summary.csv")
    assert sorted(int(row["repeat"]) for row in table(summary)) == list(range(1, 13))
    assert done.stat().st_mtime_ns == written


def test_the_shipped_campaign_runs_both_sweeps_nightly():
    nightly = load_campaign("nightly")
    assert [scenario.name for scenario in nightly.scenarios] == ["bandwidth-sweep", "loss-sweep"]
    assert nightly.settings.schedule.endswith("* * *") and not load_inventory(ROOT / "inventory.yaml").has_router


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ("schedule: 0 2 * *", "five fields"),
        ("schedule: 0 2 31 2 *", "ever comes"),
        ("timezone: Mars/Olympus", "no time zone"),
        ("window: 22-6", "not a time window"),
        ("shedule: 0 2 * * *", "schedule"),
        ("overrides: {repeat: many}", "many"),
        ("inventory: lost.yaml", "lost.yaml"),
        ("on_finish: [echo, $HOME]", r"\$HOME is not known"),
    ],
)
def test_a_fault_in_a_campaign_names_its_line(tmp_path, more, cause):
    with pytest.raises(InputError, match=cause) as caught:
        load_campaign(campaign(tmp_path, more))
    assert "campaign.yaml:4" in caught.value.where


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("address: 10.0.1.2", "address: 10.0.1.2/24", "not an IPv4 address"),
        ("address: 10.0.1.2", "address: 10.0.2.2", "address of its own"),
        ("client: eth2", "client: eth1", "two different interfaces"),
        ("roles: [client]", "roles: [worker]", "0 hosts have the role client"),
        ("ssh: origin.lab.example", "ssh: {password: x}", "password"),
        ("ssh: origin.lab.example", "ssh: -oProxyCommand=x", "not a name"),
    ],
)
def test_a_fault_in_an_inventory_names_its_line(tmp_path, old, new, cause):
    example = (ROOT / "inventory.yaml").read_text().partition("#\n")[2].replace("# ", "")
    (path := tmp_path / "inventory.yaml").write_text(example)
    assert load_inventory(path).has_router
    path.write_text(example.replace(old, new))
    with pytest.raises(InputError, match=cause) as caught:
        load_inventory(path)
    assert "inventory.yaml:" in caught.value.where
