"""When a campaign starts, on a clock that the tests set."""

import os
import re
import shlex
import subprocess
import time
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from testbed.campaign import scheduler, systemd_cron
from testbed.campaign.schedule import next_start, parse_window
from testbed.campaign.schema import load_campaign
from testbed.campaign.zones import local_zone
from testbed.errors import InputError
from testbed.lab.session import clock_offset
from testbed.results.nights import CampaignFolder
from testbed.runner.pool import Observer
from tests.support import SMALL_MEDIA, command, need, write_scenario

BRUSSELS = ZoneInfo("Europe/Brussels")


def at(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC)


def starts(schedule, since, count):
    found = [at(since)]
    for _ in range(count):
        found.append(next_start(schedule, BRUSSELS, None, found[-1], found[-1]))
    return [f"{start:%d %H:%M}" for start in found[1:]]


def test_a_start_in_the_skipped_hour_comes_after_it_and_one_in_the_repeated_hour_comes_once():
    # In 2027 Europe's clocks change on 28 March and 31 October, at 01:00 UTC.
    assert starts("30 2 * * *", "2027-03-26 12:00", 3) == ["27 01:30", "28 01:00", "29 00:30"]
    assert starts("30 2 * * *", "2027-10-29 12:00", 3) == ["30 00:30", "31 00:30", "01 01:30"]


def test_missed_starts_are_made_up_once_and_only_inside_the_window():
    last, window = at("2027-01-04 01:00"), parse_window("22:00-06:00")
    assert next_start("0 2 * * *", BRUSSELS, None, last, noon := at("2027-01-09 11:00")) == noon
    assert next_start("0 2 * * *", BRUSSELS, window, last, noon) == at("2027-01-09 21:00")
    assert next_start("0 2 * * *", BRUSSELS, None, noon, noon) == at("2027-01-10 01:00")


def test_a_clock_that_is_set_back_brings_no_start_again():
    assert next_start("0 2 * * *", UTC, None, at("2027-01-04 02:00"), at("2027-01-03 23:00")) == at("2027-01-05 02:00")


@pytest.mark.parametrize(
    ("text", "inside", "outside"),
    [("22:30-6:00", ["22:30", "00:00", "05:59"], ["06:00", "22:29"]), ("9:00 to 24:00", ["09:00", "23:59"], ["00:00"])],
)
def test_a_window_holds_from_its_opening_until_before_its_close(text, inside, outside):
    held = [clock for clock in (*inside, *outside) if parse_window(text).holds(at(f"2027-01-04 {clock}"), UTC)]
    assert held == inside


def test_serve_starts_each_night_once_and_outlives_a_broken_file(tmp_path, no_figures):
    scenario = write_scenario(tmp_path, text := SMALL_MEDIA + "duration: 4s")
    settings = "name: c\nscenarios: scenario.yaml\nengine: virtual\nschedule: 0 2 * * *\ntimezone: europe/brussels"
    path, folder = write_scenario(tmp_path, settings, "campaign.yaml"), CampaignFolder(tmp_path / "o")
    clock, notes, observer = [at("2027-01-04 12:00")], [], Observer()
    observer.note = notes.append

    def sleep(seconds):
        assert seconds <= 30
        clock[0] += timedelta(minutes=20)
        if clock[0].minute == 0:
            write_scenario(tmp_path, "duration: soon" if clock[0].day == 6 else text)
        if clock[0] > at("2027-01-07 02:00"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        scheduler.serve(lambda: load_campaign(path), folder, observer, lambda: clock[0], sleep)
    assert [(night.started[:16], night.state) for night in folder.nights()] == [
        ("2027-01-05T01:00", "done"),
        ("2027-01-07T01:00", "done"),
    ]
    assert sum(note.startswith(f"error: {scenario}:1") for note in notes) == 1


@pytest.mark.parametrize("schedule", ["0 1 * * *", "*/20 22-23 * * 1-5", "15 3 1,15 * 0", "0 0 29 2 *"])
def test_systemd_reads_the_timer_as_cron_reads_the_schedule(schedule):
    need("systemd-analyze")
    theirs = []
    for calendar in systemd_cron.calendars_of(schedule):
        words = ["systemd-analyze", "calendar", "--iterations=8", "--base-time=2027-01-01 00:00:30 UTC", calendar]
        printed = subprocess.check_output(words, text=True, env={"TZ": "UTC", "PATH": "/usr/bin:/bin"})
        theirs += [at(line[-23:-4]) for line in printed.splitlines() if "elapse:" in line or "Iter" in line]
    ours = [at("2027-01-01 00:00:30")]
    for _ in range(8):
        ours.append(next_start(schedule, UTC, None, ours[-1], ours[-1]))
    assert ours[1:] == sorted(set(theirs))[:8]


@pytest.fixture
def set_zone():
    with pytest.MonkeyPatch.context() as patch:
        yield lambda value: patch.setenv("TZ", value)
    time.tzset()


@pytest.mark.parametrize(
    "value",
    [
        "/usr/share/zoneinfo/Europe/Brussels",
        ":/usr/share/zoneinfo/Asia/Tokyo",
        ":Asia/Tokyo",
        "EST5EDT",
        ":/etc/localtime",
    ],
)
def test_tz_means_what_it_means_to_date(set_zone, value):
    set_zone(value)
    for moment in map(at, ("2027-01-15 12:00", "2027-07-15 12:00", "2027-03-28 01:00", "2027-10-31 01:30")):
        theirs = subprocess.check_output(["date", "-d", f"@{moment.timestamp():.0f}", "+%F %R %z %Z"], text=True)
        assert f"{moment.astimezone(local_zone()):%F %R %z %Z}" == theirs.strip()


@pytest.mark.parametrize("value", ["Tokyo", "Asia", "/no/such/zone", __file__, "CET-1CEST,M3.5.0,M10.5.0/3"])
def test_a_tz_that_names_no_zone_is_refused(set_zone, value):
    set_zone(value)
    with pytest.raises(InputError, match="is not the name of a time zone"):
        local_zone()


@pytest.mark.parametrize(("zone", "clock"), [("Europe/Brussels", "30 2"), ("America/Santiago", "0 0")])
def test_a_timer_starts_on_every_day_of_a_year_in_which_the_clocks_change(tmp_path, zone, clock):
    need("systemd-analyze")
    path = write_scenario(tmp_path, f"scenarios: quick\nschedule: {clock} * * *")
    units = command("campaign", "schedule", path, env=os.environ | {"TZ": zone}).stdout
    year = datetime.now(UTC).year + 1
    words = ["systemd-analyze", "calendar", "--iterations=370", f"--base-time={year}-01-01 12:00 UTC"]
    words += re.findall("^OnCalendar=(.*)", units, re.MULTILINE)
    printed = subprocess.check_output(words, text=True, env={"TZ": "UTC", "PATH": "/usr/bin:/bin"})
    theirs = sorted({at(found) for found in re.findall(r"(?:elapse|#\d+): \w+ (\S+ \S+) UTC", printed)})
    ours = [at(f"{year}-01-01 12:00")]
    for _ in range(364):
        ours.append(next_start(f"{clock} * * *", ZoneInfo(zone), None, ours[-1], ours[-1]))
    assert theirs[:364] == ours[1:] and f"Environment=TZ={zone}\n" in units


@pytest.mark.parametrize(
    "schedule", ["0 1/6 * * *", "5/20,7 * 2/10 feb/3 *", "0 0 * * 1/2", "0 0 * * mon/2", "*/7 1-9/4 * jan,jul sun"]
)
def test_crontab_takes_the_line_and_it_means_the_same(tmp_path, schedule):
    need("crontab")
    path = write_scenario(tmp_path, f"scenarios: quick\nschedule: '{schedule}'\ntimezone: Asia/Tokyo")
    (tmp_path / "lines").write_text(lines := command("campaign", "schedule", path, "--crontab").stdout)
    subprocess.run(["crontab", "-n", tmp_path / "lines"], check=True)
    fields = " ".join(lines.splitlines()[-1].split()[:5])
    assert systemd_cron.calendars_of(fields) == systemd_cron.calendars_of(schedule)


def test_paths_stay_text_in_a_crontab_and_a_unit(tmp_path):
    out = tmp_path / "50% of $HOME's"
    line = command("campaign", "schedule", "nightly", "--crontab", "--out", out).stdout.strip()
    assert line.startswith("0 1 * * * ") and shlex.split(line.replace("\\%", "%"))[-1] == str(out) and "50\\%" in line
    assert "/50%% of $$HOME's\"\n" in command("campaign", "schedule", "nightly", "--out", out).stdout
    with pytest.raises(InputError, match="L and #"):
        systemd_cron.calendars_of("0 0 L * *")


def test_the_clock_offset_comes_from_the_quickest_exchange():
    now, trips = [100.0], iter([(0.3, 0.001), (0.002, 0.002), *[(0.001, 0.2)] * 10])

    def remote():
        there, back = next(trips)
        now[0] += there + back
        return now[0] - back + 42

    found = clock_offset(remote, lambda: now[0])
    assert (found.offset_s, found.within_s) == (42, 0.002)
