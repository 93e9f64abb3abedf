"""Figures of single runs: the score as computed and as received, and a close-up of the freezes."""

from collections.abc import Iterator, Sequence

from testbed.assessment.scored_results import ScoredResults
from testbed.quality import fluidity
from testbed.report import drawing
from testbed.report.drawing import Drawing
from testbed.report.groups import label_of
from testbed.report.traces import mark_freezes, score_axis, series_title, series_value
from testbed.results.store import Row

_CLOSE_UP_S = 20.0


def feedback_drawing(results: ScoredResults, rows: Sequence[Row], model: str) -> Iterator[Drawing]:
    """Of a typical run whose player sent this model's score to the server, if there is one."""
    for row in _typical_first(rows):
        if _feedback_model(results, row) == model:
            yield _feedback(results, row, model)
            return


def close_up(results: ScoredResults, rows: Sequence[Row], model: str) -> Iterator[Drawing]:
    """This model's series around the first freezes of a typical run, if any run froze."""
    for row in _typical_first(rows):
        if row.measures.get("freezes") and results.trace(row.run, row.client, model):
            yield _close_up(results, row, model)
            return


def _typical_first(rows: Sequence[Row]) -> list[Row]:
    """The valid runs that played. First is that with the median number of freezes: neither the best nor the worst."""
    played = [row for row in rows if row.valid and row.measures.get("startup_s") is not None]
    frozen = [row for row in played if row.measures.get("freezes")]
    frozen.sort(key=lambda row: row.measures["freezes"] or 0)
    smooth = [row for row in played if not row.measures.get("freezes")]
    middle = len(frozen) // 2
    return [*frozen[middle:], *frozen[:middle], *smooth]


def _feedback_model(results: ScoredResults, row: Row) -> str | None:
    run = results.run(row.run)
    if not run.host(row.client).feedback():
        return None
    return str(run.record().players.get(row.client, {}).get("feedback_score", fluidity.NAME))


def _title(row: Row) -> str:
    return drawing.short(", ".join(filter(None, (label_of(row.values), row.client, f"repeat {row.repeat}"))))


def _feedback(results: ScoredResults, row: Row, model: str) -> Drawing:
    run = results.run(row.run)
    record = run.record()
    figure = drawing.new_figure(2.0)
    axes = figure.subplots()
    computed = drawing.thinned([(point.time_s, point.score) for point in results.trace(row.run, row.client, model)])
    style = "o-" if len(computed) < 20 else "-"
    axes.plot(
        [time_s for time_s, _ in computed],
        [score for _, score in computed],
        style,
        color=drawing.BLUE,
        label="computed by the player",
    )
    received = drawing.thinned([(entry.time_s, entry.score) for entry in run.host(row.client).feedback()])
    times_s, scores = zip(*received, strict=True)
    axes.step(times_s, scores, "s--", where="post", color=drawing.ORANGE, lw=0.9, label="received by the server")
    drawing.shade(axes, record.impaired_s)
    score_axis(axes, model)
    axes.set(xlabel="Time (s)", xlim=(0, record.duration_s), title=_title(row))
    drawing.legend_above(figure, 2)
    caption = f"The {model} score as the player computed it, and as it reached the server."
    return Drawing("feedback" if model == fluidity.NAME else f"{model}-feedback", caption, figure)


def _close_up(results: ScoredResults, row: Row, model: str) -> Drawing:
    record = results.run(row.run).record()
    freezes = record.freezes[row.client]
    start_s = max(0.0, freezes[0][0] - _CLOSE_UP_S / 4)
    end_s = min(record.duration_s, start_s + _CLOSE_UP_S)
    points = [point for point in results.trace(row.run, row.client, model) if start_s <= point.time_s <= end_s]
    title = series_title(model)
    figure = drawing.new_figure(2.0)
    axes = figure.subplots()
    times_s = [point.time_s for point in points]
    values = [series_value(point) for point in points]
    axes.plot(times_s, values, "o-", color=drawing.BLUE, ms=1.8, lw=0.8, label=title)
    mark_freezes(axes, freezes)
    drawing.shade(axes, record.impaired_s, "impaired")
    score_axis(axes, model)
    axes.set(xlabel="Time (s)", xlim=(start_s, end_s), title=_title(row))
    drawing.legend_above(figure)
    caption = f"The first freezes of a run with the median number of them. Each dot is a score of {title}."
    return Drawing("close-up", caption, figure)
