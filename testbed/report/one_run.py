"""Figures of single runs: the score as computed and as received, and a close-up of the freezes."""

from collections.abc import Iterator, Sequence

from testbed.quality import fluidity
from testbed.report import drawing
from testbed.report.drawing import Drawing
from testbed.report.groups import label_of
from testbed.report.traces import mark_freezes, mos_axis
from testbed.results.store import Results, Row

_CLOSE_UP_S = 20.0


def run_drawings(results: Results, rows: Sequence[Row]) -> Iterator[Drawing]:
    played = [row for row in rows if row.valid and row.measures.get("startup_s") is not None]
    frozen = sorted(
        (row for row in played if row.measures.get("freezes")), key=lambda row: row.measures["freezes"] or 0
    )
    # The run with the median number of freezes, so as to show neither the best case nor the worst.
    typical = frozen[len(frozen) // 2 :] + frozen[: len(frozen) // 2] + played
    if heard := next((row for row in typical if _feedback_model(results, row) in results.manifest.models), None):
        yield _feedback(results, heard)
    if frozen:
        yield _close_up(results, typical[0])


def _feedback_model(results: Results, row: Row) -> str | None:
    run = results.run(row.run)
    if not run.host(row.client).feedback():
        return None
    return str(run.record().players.get(row.client, {}).get("feedback_score", fluidity.NAME))


def _title(row: Row) -> str:
    return drawing.short(", ".join(filter(None, (label_of(row.values), row.client, f"repeat {row.repeat}"))))


def _feedback(results: Results, row: Row) -> Drawing:
    run = results.run(row.run)
    record, files = run.record(), run.host(row.client)
    figure = drawing.new_figure(2.0)
    axes = figure.subplots()
    model = _feedback_model(results, row)
    points = [point for point in files.scores() if point.model == model]
    computed = drawing.thinned([(point.time_s, point.mos) for point in points])
    style = "o-" if len(computed) < 20 else "-"
    axes.plot(
        [t for t, _ in computed],
        [mos for _, mos in computed],
        style,
        color=drawing.BLUE,
        label="computed by the player",
    )

    def to_mos(score: float) -> float:
        """VsQM's C may be the user's own, and the trace has each score that was sent."""
        return fluidity.to_mos(score) if model != "vsqm" else min(points, key=lambda p: abs(p.score - score)).mos

    received = drawing.thinned([(entry.time_s, to_mos(entry.score)) for entry in files.feedback()])
    times_s, scores = zip(*received, strict=True)
    axes.step(times_s, scores, "s--", where="post", color=drawing.ORANGE, lw=0.9, label="received by the server")
    drawing.shade(axes, record.impaired_s)
    mos_axis(axes, str(model))
    axes.set(xlabel="Time (s)", xlim=(0, record.duration_s), ylim=(0.9, 5.1), title=_title(row))
    drawing.legend_above(figure, 2)
    return Drawing("feedback", f"The score ({model}) as the player computed it, and as it reached the server.", figure)


def _close_up(results: Results, row: Row) -> Drawing:
    run = results.run(row.run)
    record = run.record()
    freezes = record.freezes[row.client]
    start_s = max(0.0, freezes[0][0] - _CLOSE_UP_S / 4)
    end_s = min(record.duration_s, start_s + _CLOSE_UP_S)
    model = results.manifest.models[0]
    scores = [p for p in run.host(row.client).scores() if start_s <= p.time_s <= end_s and p.model == model]
    figure = drawing.new_figure(2.0)
    axes = figure.subplots()
    axes.plot(
        [p.time_s for p in scores], [p.mos for p in scores], "o-", color=drawing.BLUE, ms=1.8, lw=0.8, label="MOS"
    )
    mark_freezes(axes, freezes)
    drawing.shade(axes, record.impaired_s, "impaired")
    mos_axis(axes, model)
    axes.set(xlabel="Time (s)", xlim=(start_s, end_s), title=_title(row))
    drawing.legend_above(figure)
    return Drawing(
        "close-up",
        f"The first freezes of a run with the median number of them. Each dot is a score of {model}.",
        figure,
    )
