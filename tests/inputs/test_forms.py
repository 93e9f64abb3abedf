"""One content, saved in forms drawn at random, gives the figures that it was built from. All of it is synthetic."""

import csv
import io
import json
from datetime import datetime, timedelta
from random import Random
from statistics import fmean

import pytest
import yaml

from testbed.results.playbacks import read_playbacks
from testbed.scenario.loading import load_scenario
from testbed.scenario.trace import mean_bps
from testbed.scenario.trace_formats import read_trace
from testbed.study.analysis import analyse
from testbed.study.votes import read_votes

pytestmark = pytest.mark.filterwarnings("ignore::testbed.errors.InputWarning")
SEEDS = range(150)


def saved(random, folder, text):
    text = random.choice(["{}", "{}\n", "\n{}\n\n"]).format(text.rstrip("\n"))
    text = text.replace("\n", random.choice(["\n", "\r\n", "\r"]))
    (path := folder / str(random.random())).write_bytes(text.encode(random.choice(["utf-8", "utf-8-sig", "utf-16"])))
    return path


def as_table(random, header, rows):
    between = random.choice(",;\t|")
    mark = "." if between == "," else random.choice(".,")
    case = random.choice([str, str.upper, str.title])
    order = random.sample(range(len(header)), len(header))
    table = [[row[n] for n in order] for row in [list(map(case, header)), *rows]]
    table = [[f"{cell:.2f}".replace(".", mark) if isinstance(cell, float) else cell for cell in row] for row in table]
    if random.random() < 0.3:
        table = [[n - 1 if n else "", *row] for n, row in enumerate(table)]
    table = [row + [""] * pad for pad in [random.choice([0, 0, 2])] for row in table]
    table.insert(random.randrange(1, len(table) + 1), [""] * len(table[0]))
    table[:0] = random.choice([[], [["Our test, May 2024"], []], [["# exported"]]])
    quoting = random.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    csv.writer(text := io.StringIO(), delimiter=between, quoting=quoting, lineterminator="\n").writerows(table)
    return text.getvalue()


def test_a_trace(tmp_path):
    for random in map(Random, SEEDS):
        kbps = [random.randrange(20, 900) * 10 for _ in range(random.randrange(8, 30))]
        unit, scale = random.choice([("kbit/s", 1), ("Mbps", 1e-3), ("bits per second", 1e3), ("kbytes/s", 1 / 8)])
        rates = [rate * float(scale) for rate in kbps]
        if form := random.choice(
            ["", "", "%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M:%S", "%m/%d/%y %I:%M:%S %p", "%H:%M:%S"]
        ):
            clock = "Timestamp"
            times = [
                (datetime(2023, 12, 31, 23, 59, 50) + timedelta(seconds=n)).strftime(form) for n in range(len(kbps))
            ]
        else:
            clock, step = random.choice([("time (s)", 1.0), ("time_ms", 1000), ("t", 1)])
            times, rates = [n * step for n in range(len(kbps) + 1)], [rates[0], *rates]
        name = random.choice(["throughput", "bandwidth", "download rate"])
        if in_cells := random.random() < 0.3:
            rates = [f"{rate:.2f} {unit}" for rate in rates]
        rows = [[time, rate, "bus", -90] for time, rate in zip(times, rates, strict=True)]
        text = as_table(random, [clock, name if in_cells else f"{name} [{unit}]", "place", "rsrp"], rows)
        trace = read_trace(saved(random, tmp_path, text)).down
        assert (trace.duration_s, mean_bps(trace)) == pytest.approx((len(kbps), 1000 * fmean(kbps))), text


def test_a_table_of_votes(tmp_path):
    for random in map(Random, SEEDS):
        people = [f"user{n}" for n in range(1, random.randrange(4, 9))]
        top, clips = random.choice([5, 9, 100]), [f"café {n}.mp4" for n in range(random.randrange(3, 9))]
        votes = {clip: {who: float(random.randint(top // 4 + 1, top)) for who in people} for clip in clips}
        del votes[clips[1]][people[1]]
        subject, stimulus = random.choice(["subject", "worker_id", "Observer"]), random.choice(["PVS", "video_name"])
        gap = random.choice(["", "NA", "-"])
        header, rows = random.choice(
            [
                (
                    [subject, stimulus, "score", "date"],
                    [[w, c, v, "2024-05-01"] for c in clips for w, v in votes[c].items()],
                ),
                (
                    [stimulus, *people, "MOS", "95% CI"],
                    [[c, *(votes[c].get(w, gap) for w in people), fmean(votes[c].values()), 0.4] for c in clips],
                ),
                ([subject, "age", *clips], [[w, 30, *(votes[c].get(w, gap) for c in clips)] for w in people]),
            ]
        )
        found = analyse(read_votes(str(saved(random, tmp_path, text := as_table(random, header, rows)))))
        means = {row["stimulus"].lower(): row["mos"] for row in found["stimuli"]}
        assert means == pytest.approx({clip: fmean(votes[clip].values()) for clip in clips}), text
        assert len(found["subjects"]) == len(people), text


def test_a_playback(tmp_path):
    def typed(random, value):
        if isinstance(value, dict):
            keys = random.sample(list(value), len(value))
            return {random.choice([k, k.upper(), k.title().replace("_", "")]): typed(random, value[k]) for k in keys}
        return (
            [typed(random, item) for item in value] if isinstance(value, list) else random.choice([value, str(value)])
        )

    segment = {"duration_s": 4.5, "bitrate_kbps": 1900, "width": 640, "height": 360, "fps": 30}
    data = {"id": "a//b,}", "segments": [segment], "stalls": [{"position_s": 1, "duration_s": 2.5, "skips": True}]}
    for random in map(Random, SEEDS[:40]):
        text = json.dumps(typed(random, data), indent=random.choice([None, 2, "\t"]))
        text = random.choice([text, f"[{text}]", f'{{"playbacks": [{text}]}}'])
        [(playback, _)] = read_playbacks(saved(random, tmp_path, text))
        assert (playback.id, playback.length_s, playback.segments[0].bitrate_kbps) == ("a//b,}", 4.5, 1900)
        assert (playback.stalls[0].duration_s, playback.stalls[0].skips) == (2.5, True)


def test_a_scenario(tmp_path):
    for random in map(Random, SEEDS[:20]):
        down = {"rate": random.choice(["1500kbit", "1,5 Mbit/s", "1.5MBIT"]), "loss": random.choice(["0.5%", "0,5 %"])}
        data = {"name": "a", "media": {"source": random.choice(["pattern", "Pattern"])}, "link": {"down": down}}
        data["duration"] = random.choice(["90s", "1.5 min"])
        text = yaml.dump(data, default_style=random.choice([None, "'", '"']), indent=random.choice([2, 4]))
        text = text.replace(": ", random.choice([": ", ":\t", " :  "]))
        settings = load_scenario(saved(random, tmp_path, random.choice(["", "---\n", "# ours\n"]) + text)).settings
        assert (settings.duration_s, settings.link.down.rate_bps, settings.link.down.loss) == (90, 1.5e6, 0.005)
