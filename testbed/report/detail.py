"""Each run's series, made small enough for the page to hold thousands and draw the one that is asked for."""

from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import Any

from testbed.assessment.gates import cause_of
from testbed.assessment.scored_results import ScoredResults
from testbed.quality import qoe
from testbed.report.drawing import thinned
from testbed.report.groups import label_of
from testbed.report.ladder import capacity_of, rung_and_buffer
from testbed.report.traces import own_models, series_title
from testbed.results.store import Row

MAX_ROWS = 2000
_ALL_POINTS = 400_000
_MODELS = 3


def details_of(results: ScoredResults, rows: Sequence[Row]) -> list[dict[str, Any]]:
    """Past MAX_ROWS, the invalid runs, the sessions that failed, and then the first repeats are kept."""
    usable = [row for row in rows if row.status == "done"]
    kept = {id(row) for row in sorted(usable, key=lambda row: (row.valid, not row.failure, row.repeat))[:MAX_ROWS]}
    most = max(200, min(2000, _ALL_POINTS // max(1, len(kept))))
    models = own_models(results.manifest)[:_MODELS]
    details = []
    for name, members in groupby((row for row in usable if id(row) in kept), lambda row: row.run):
        run = results.run(name)
        record, link, throughput = run.record(), run.link(), run.throughput()
        for row in members:
            files = run.host(row.client)
            own = [entry for entry in throughput if entry.host == row.client]
            way = "up" if sum(entry.up_kbps for entry in own) > sum(entry.down_kbps for entry in own) else "down"
            rung, level = rung_and_buffer(record, files, row.client)
            reports = [report for report in files.receptions() if report.track == "video"]
            series: dict[str, Iterable[tuple[float, float | None]]] = {
                "mos": ((p.time_s, p.mos) for p in results.trace(name, row.client, qoe.NAME)),
                "throughput": ((entry.time_s + 0.5, round(getattr(entry, f"{way}_kbps"))) for entry in own),
                "rung": rung,
                "buffer": level,
                "loss": ((report.time_s, report.fraction_lost * 100) for report in reports),
                "jitter": ((report.time_s, report.jitter_ms) for report in reports),
                "rtt": ((report.time_s, report.rtt_ms) for report in reports),
            }
            by_title = {}
            for model in models:
                points = ((point.time_s, point.score) for point in results.trace(name, row.client, model))
                by_title[series_title(model)] = _compact(points, most)
            parts = (label_of(row.values), row.client * (len(record.clients) > 1), f"repeat {row.repeat}")
            label = ", ".join(filter(None, parts))
            problems = list(record.problems)
            if not row.valid:
                label += " (invalid)"
            elif row.failure:
                label += f" ({row.failure.name})"
                problems.append(f"{row.failure.name}: {cause_of(row.failure)}")
            details.append(
                {
                    "label": label,
                    "run": name,
                    "duration": record.duration_s,
                    "impaired": record.impaired_s[:most],
                    "freezes": [(round(a, 2), round(b, 2)) for a, b in record.freezes.get(row.client, [])],
                    "problems": problems,
                    "late": {role: timers["late_max_ms"] for role, timers in record.timers.items()},
                    "models": by_title,
                    "capacity": capacity_of(link, row.client, way, most),
                    **{key: _compact(points, most) for key, points in series.items()},
                }
            )
    return details


def _compact(points: Iterable[tuple[float, float | None]], most: int) -> list[tuple[float, float]]:
    """Of a level stretch, only the ends are needed."""
    found = thinned([(round(time_s, 2), round(value, 2)) for time_s, value in points if value is not None], most)
    levels = [list(level) for _, level in groupby(found, lambda point: point[1])]
    return found if len(found) < 50 else [point for level in levels for point in dict.fromkeys((level[0], level[-1]))]
