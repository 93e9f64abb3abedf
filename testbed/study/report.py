"""A study's report: its figures, its page and its tables."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.inputs.sheet import counted, listed
from testbed.quality.panel import FEWEST_TO_SCREEN
from testbed.quality.scales import Scale
from testbed.report import drawing
from testbed.report.drawing import Drawing
from testbed.report.page import render
from testbed.results import manifest
from testbed.results.files import csv_text, replace_file
from testbed.results.outputs import output_folder

Rows = Sequence[dict[str, Any]]
Limits = tuple[float, float] | None
_MAX_BARS = 40
_MAX_MODELS = 12


def write_report(found: dict[str, Any], folder: Path, reading: str = "") -> Path:
    """Writes the page, its figures and its tables, and returns the page's path."""
    if (folder / manifest.FILE).exists() and (folder / "runs").is_dir():
        raise InputError("this folder holds a run's results, and its report.html", "choose another --out", str(folder))
    with output_folder(folder, "study-analyze") as staging:
        with drawing.styled():
            images = [drawing.save(figure, staging / "figures") for figure in _drawings(found)]
        for name in ("stimuli", "conditions", "subjects", "models"):
            if header := [key for key in dict.fromkeys(key for row in found[name] for key in row) if key != "points"]:
                rows = [list(map(row.get, header)) for row in found[name]]
                replace_file(staging / f"{name}.csv", csv_text([header]) + csv_text(rows))
        render(
            "study.html.j2",
            staging / "report.html",
            title="Subjective test",
            found=found,
            findings=findings_of(found),
            reading=reading,
            images=images,
        )
    return folder / "report.html"


def findings_of(found: dict[str, Any]) -> list[str]:
    findings = []
    if found["synthetic_votes"]:
        findings.append(f"{found['synthetic_votes']} of the votes are synthetic: no person cast them.")
    counting = [subject for subject in found["subjects"] if not (found["screened"] and subject["rejected"])]
    who = counted(len(counting), "subject") if counting else "subjects who are not named"
    votes, stimuli = counted(found["votes"], "vote"), counted(len(found["stimuli"]), "stimulus", "stimuli")
    scale = "on a scale of" if found["scale_known"] else "all within"
    findings.append(f"{votes} on {stimuli}, from {who}, {scale} {Scale(*found['scale'])}.")
    findings += invalid_findings(found["invalid_votes"])
    for name, key in (("quality", "cronbach_alpha"), ("content", "cronbach_alpha_content")):
        if found[key] is not None:
            findings.append(f"Cronbach's α of the {name} votes, over {found['alpha_over']}, is {found[key]:.4f}.")
    return [*findings, _screening(found), *_best_model(found["models"])]


def invalid_findings(invalid: dict[str, Any]) -> list[str]:
    if not invalid["count"]:
        return []
    votes = counted(invalid["count"], "invalid vote is", "invalid votes are")
    fate = "included, as --keep-invalid asks" if invalid["kept"] else "left out"
    reasons = listed([f"{reason} ({count})" for reason, count in invalid["by_reason"].items()])
    conditions = listed([f"{name} ({count})" for name, count in invalid["by_condition"].items()])
    findings = [f"{votes} {fate}. By reason: {reasons}. By condition: {conditions}."]
    if invalid["without_grade"]:
        findings.append(f"That count includes {counted(invalid['without_grade'], 'trial')} that ended without a grade.")
    if invalid["stimuli_without_votes"]:
        findings.append(f"No valid vote is left for {listed(invalid['stimuli_without_votes'])}.")
    return findings


def _screening(found: dict[str, Any]) -> str:
    if rejects := ", ".join(subject["subject"] for subject in found["subjects"] if subject["rejected"]):
        fate = "left out" if found["screened"] else "kept; --screen leaves them out"
        return f"BT.500 screening rejects {rejects}. Their votes are {fate}."
    if not found["subjects"]:
        return "Without names there is no BT.500 screening, bias or α."
    if all(row["n"] < FEWEST_TO_SCREEN for row in found["stimuli"]):
        return f"BT.500 screening cannot reject anyone, since no stimulus has {FEWEST_TO_SCREEN} subjects."
    return "BT.500 screening rejects no subject."


def _best_model(models: Rows) -> Iterator[str]:
    """Correlations over different stimuli cannot be ranked, so only those over the most take part."""
    models = [model for model in models if model["pearson"] is not None]
    most = max((model["n"] for model in models), default=0)
    if rivals := [model for model in models if model["n"] == most]:
        best = max(rivals, key=lambda model: model["pearson"])
        figure = f"Pearson {best['pearson']:.2f} over {most} stimuli"
        if len(rivals) == 1:
            yield f"The model `{best['model']}` has {figure}."
        elif best["pearson"] <= 0:
            yield f"No model follows the votes: the highest has {figure}."
        else:
            yield f"The model `{best['model']}` fits best: {figure}."


def _drawings(found: dict[str, Any]) -> Iterator[Drawing]:
    conditions, (low, high) = found["conditions"], found["scale"]
    # An interval over few subjects can be many times as wide as the scale.
    within = all(low <= row.get("mcs", low) <= high for row in found["stimuli"])
    scale = (low - (high - low) / 20, high + (high - low) / 20) if within and low < high else None
    yield _by_condition(conditions, scale) if 0 < len(conditions) <= _MAX_BARS else _ranked(found["stimuli"], scale)
    for name, other, title in (("loss_pct", "freezes", "Loss (%)"), ("freezes", "loss_pct", "Number of freezes")):
        rows = [row for row in conditions if row[name] is not None and not row[other]]
        if any(row[name] for row in rows):
            yield _against(name, title, rows, scale)
    if rated := [row for row in found["stimuli"] if "mcs" in row]:
        figure = drawing.new_figure(2.6)
        axes = figure.subplots()
        axes.plot(
            [row["mcs"] for row in rated], [row["mos"] for row in rated], "o", color=drawing.BLUE, alpha=0.5, mew=0
        )
        axes.set(xlabel="Mean content score", ylabel="Mean quality score", xlim=scale, ylim=scale)
        yield Drawing("quality-content", "Quality against content, a dot for each stimulus.", figure)
    if models := found["models"][:_MAX_MODELS]:
        figure = drawing.new_figure(0.4 + 1.25 * (rows_needed := -(-len(models) // 3)))
        grid = figure.subplots(rows_needed, 3, sharex=True, sharey=True, squeeze=False).ravel()
        for axes, model in zip(grid, models, strict=False):
            axes.plot(*zip(*model["points"], strict=True), "o", color=drawing.BLUE, ms=2.5, alpha=0.6, mew=0)
            axes.plot((low, high), (low, high), color="grey", lw=0.6)
            axes.set_title(drawing.short(model["model"], 16))
            axes.tick_params(labelbottom=True)
        for axes in grid[len(models) :]:
            axes.set_visible(False)
        figure.supxlabel("The model's MOS", fontsize=8)
        figure.supylabel("MOS of the votes", fontsize=8)
        yield Drawing("models", "Each model against the votes, a dot for each stimulus.", figure)


def _by_condition(conditions: Rows, scale: Limits) -> Drawing:
    figure = drawing.new_figure(0.8 + 0.19 * len(conditions))
    axes = figure.subplots()
    series = [
        ("quality (MQS)", "mqs", "ci95"),
        *[("content (MCS)", "mcs", "mcs_ci95")] * all("mcs" in row for row in conditions),
    ]
    for index, (label, mean, half) in enumerate(series):
        places = [n + (index - (len(series) - 1) / 2) * 0.3 for n in range(len(conditions))]
        means, halves = [row[mean] for row in conditions], [row[half] or 0.0 for row in conditions]
        axes.errorbar(
            means,
            places,
            xerr=halves,
            fmt=drawing.marker(index),
            color=drawing.series_style(index)["color"],
            elinewidth=0.7,
            label=label,
        )
    axes.set_yticks(range(len(conditions)), [drawing.short(row["condition"], 22) for row in conditions])
    axes.set(xlabel="Mean score", xlim=scale, ylim=(len(conditions) - 0.5, -0.5))
    axes.grid(axis="x", color=drawing.SHADE, lw=0.6)
    drawing.legend_above(figure)
    return Drawing("conditions", "By condition, with 95 % intervals over subjects.", figure)


def _ranked(stimuli: Rows, scale: Limits) -> Drawing:
    ranked = sorted(stimuli, key=lambda row: row["mos"])
    figure = drawing.new_figure(2.2)
    axes = figure.subplots()
    halves = [row["ci95"] or 0.0 for row in ranked]
    axes.errorbar(
        range(1, len(ranked) + 1),
        [row["mos"] for row in ranked],
        halves,
        fmt="o",
        ms=2,
        capsize=0,
        elinewidth=0.5,
        color=drawing.BLUE,
    )
    axes.set(xlabel="Stimulus, by rank", ylabel="MOS", ylim=scale)
    axes.locator_params("x", integer=True)
    return Drawing("stimuli", "Each stimulus's MOS, with its 95 % interval.", figure)


def _against(name: str, title: str, conditions: Rows, scale: Limits) -> Drawing:
    figure = drawing.new_figure(2.3)
    axes = figure.subplots()
    for index, codec in enumerate(sorted({row["codec"] or "not coded" for row in conditions})):
        rows = [row for row in conditions if (row["codec"] or "not coded") == codec]
        means, halves = [row["mqs"] for row in rows], [row["ci95"] or 0.0 for row in rows]
        style: dict[str, Any] = {
            "fmt": drawing.marker(index),
            "color": drawing.series_style(index)["color"],
            "elinewidth": 0.7,
        }
        axes.errorbar([row[name] for row in rows], means, halves, label=drawing.short(codec, 16), **style)
    axes.set(xlabel=title, ylabel="Mean quality score", ylim=scale)
    axes.locator_params(axis="x", integer=name == "freezes")
    drawing.legend_above(figure)
    return Drawing(
        name.partition("_")[0], "By codec, a mark for each condition. They may differ in bit rate too.", figure
    )
