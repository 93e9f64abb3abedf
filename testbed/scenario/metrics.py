"""The metrics: a row each. Whatever stores, prints, compares or draws a metric reads its row."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from enum import Flag, auto
from typing import Literal

from testbed.scenario.models import MODELS, Model

# The summary's first columns, which say whose row it is and how it ended. The swept names follow, and then the metrics.
IDENTITY = ("run", "client", "repeat", "status", "valid", "outcome")
# The values of the column `outcome`. results/outcomes.py names them in this order.
OUTCOMES = ("played", "not_started", "start_failure", "playback_failure")


class Use(Flag):
    """The places in which a metric appears. One that has none is only quoted by findings."""

    NONE = 0
    SUMMARY = auto()  # A column of summary.csv, which `expect` and `--holds` can name.
    TABLE = auto()  # The report's table of conditions.
    COST = auto()  # A share of `mos_ideal` - `mos`. The table of conditions has it only if it is not 0.
    UNLESS_ZERO = auto()  # The table of conditions leaves it out if it is 0 everywhere.
    CARD = auto()  # Under a player's last screen.
    CURVE = auto()  # Drawn against the swept value.
    ADAPTIVE_CURVE = auto()  # The same, if the stream can change its rate.
    HEAT_MAP = auto()  # Drawn against two swept values.
    DISTRIBUTION = auto()  # Its distribution over a set of traces is given.
    COMPARISON = auto()  # Tested by `testbed report A B`, and for a campaign's regressions.
    CONFIRMATION = auto()  # Set side by side by `testbed confirm`.
    HISTORY = auto()  # Drawn over a campaign's runs.
    COMMAND = auto()  # Takes the place of curves, distributions and comparisons for a client that is not scored.


@dataclass(frozen=True, slots=True)
class Metric:
    name: str
    label: str
    unit: str
    decimals: int
    better: Literal["higher", "lower"] | None
    meaning: str  # In Markdown, for the reference page.
    uses: Use = Use.NONE
    heading: str = ""  # Of its column in the terminal. Without one, it is not printed there.
    phrase: str = ""  # What a sentence calls it, if not by its label.
    scale: tuple[float, float] | None = None  # The ends of its axis. Without them, the axis starts at 0.
    only_if_played: bool = False  # A run in which nothing played has no value.
    testable: bool = True  # Student's test suits its differences.

    @property
    def title(self) -> str:
        return f"{self.label} ({self.unit})" if self.unit else self.label

    @property
    def in_words(self) -> str:
        return self.phrase or self.label

    @property
    def worst_percentile(self) -> int:
        """The percentile at the bad end of its distribution."""
        return 95 if self.better == "lower" else 5

    def format(self, value: float) -> str:
        return f"{value:z.{self.decimals}f}"

    def with_unit(self, number: str) -> str:
        return f"{number} {self.unit}" if self.unit else number

    def is_worse(self, change: float) -> bool:
        """Whether this change is one for the worse. None is, if the metric has no better direction."""
        if self.better == "higher":
            return change < 0
        if self.better == "lower":
            return change > 0
        return False


def mean_column(model: str) -> str:
    """The name of the metric that is the mean of this model's series."""
    return f"{model}_mean"


def _model_mean(name: str, model: Model) -> Metric:
    label, _, scale = model.title.partition(" (")
    return Metric(
        mean_column(name),
        f"Mean {label}",
        scale.removesuffix(")"),
        model.decimals,
        "higher" if model.higher_is_better else "lower",
        f"If `models` has `{name}`: the mean of its series, on its own scale. The startup delay is not in it",
        Use.SUMMARY | Use.TABLE,
        only_if_played=True,
    )


def _cost(cause: str, phrase: str, detail: str = "") -> Metric:
    meaning = f"The part of `mos_ideal` − `mos` that went to {phrase}{detail}"
    return Metric(f"mos_cost_{cause}", f"Lost to {cause}", "", 2, "lower", meaning, Use.TABLE | Use.COST, phrase=phrase)


_MOS_SCALE = (1.0, 5.0)
_REPORTED = Use.SUMMARY | Use.TABLE
_HEADLINE = Use.CARD | Use.COMPARISON | Use.CONFIRMATION | Use.HISTORY
_MODEL_MEANS = [_model_mean(name, model) for name, model in MODELS.items()]

# Columns and panels come in this order everywhere.
_ROWS = [
    Metric(
        "mos",
        "MOS",
        "",
        2,
        "higher",
        "The rating that viewers would give the whole session, by [`qoe`](models.md#qoe). 1 if nothing played",
        _REPORTED | _HEADLINE | Use.CURVE | Use.HEAT_MAP | Use.DISTRIBUTION,
        heading="MOS",
        scale=_MOS_SCALE,
    ),
    Metric(
        "mos_ideal",
        "Ideal MOS",
        "",
        2,
        "higher",
        "`mos` for the best rendition on offer, with no startup delay, stall or loss. For a third-party stream, "
        "that rendition is taken as it played, or as the manifest describes it",
        _REPORTED | Use.COMPARISON | Use.HISTORY,
        heading="ideal",
        scale=_MOS_SCALE,
    ),
    _cost("waiting", "waiting to start", ", and to waiting after seeks"),
    _cost("freezes", "freezes"),
    _cost("picture", "a poorer picture"),
    _cost("loss", "concealed loss"),
    _cost("buffer", "the startup delay that the player and the stream need on any network"),
    Metric(
        "mos_mean",
        "Mean MOS",
        "",
        2,
        "higher",
        "The mean of the `qoe` series, which rates each second. 1 if nothing played. The first frame is overdue 5 s "
        "after `buffer`, and the wait counts as MOS 1 from then on",
        _REPORTED | Use.COMPARISON,
        scale=_MOS_SCALE,
    ),
    Metric(
        "mos_min",
        "Lowest MOS",
        "",
        2,
        "higher",
        "The lowest point of the `qoe` series. 1 if nothing played, or if the first frame was overdue",
        _REPORTED,
        scale=_MOS_SCALE,
    ),
    Metric(
        "startup_s",
        "Startup delay",
        "s",
        2,
        "lower",
        "From the play request to the first frame",
        _REPORTED | _HEADLINE,
        heading="start s",
        only_if_played=True,
    ),
    Metric(
        "freezes",
        "Freezes",
        "",
        1,
        "lower",
        "The number of freezes after the first frame. A stall counts as one, and so does a freeze that lasts to the "
        "end",
        _REPORTED | Use.CONFIRMATION,
        heading="freezes",
        only_if_played=True,
        # A few small counts often differ by the very same amount, which Student's test takes for certainty.
        testable=False,
    ),
    Metric(
        "frozen_s",
        "Frozen",
        "s",
        1,
        "lower",
        "The total length of the `freezes`",
        _REPORTED | _HEADLINE | Use.CURVE | Use.HEAT_MAP | Use.DISTRIBUTION,
        heading="frozen s",
        phrase="frozen",
        only_if_played=True,
    ),
    Metric(
        "played_s",
        "Played",
        "s",
        1,
        "higher",
        "The time in which frames were shown",
        _REPORTED,
    ),
    Metric(
        "rebuffer_ratio",
        "Rebuffer ratio",
        "",
        3,
        "lower",
        "`frozen_s` ÷ (`frozen_s` + `played_s`), from 0 to 1. Empty if nothing played",
        _REPORTED,
        only_if_played=True,
    ),
    Metric(
        "seeks",
        "Seeks",
        "",
        1,
        None,
        "The number of seeks. A jump that a player makes to get out of a stall is part of that stall",
        _REPORTED | Use.UNLESS_ZERO,
    ),
    Metric(
        "seek_s",
        "Wait after seeks",
        "s",
        2,
        "lower",
        "The total time from each of the `seeks` to the next frame. It is no stall, and costs what a startup delay "
        "does",
        _REPORTED | Use.UNLESS_ZERO,
        only_if_played=True,
    ),
    Metric(
        "http_errors",
        "HTTP errors",
        "",
        1,
        "lower",
        "Requests that broke, or got a status of 400 or more",
        _REPORTED | Use.UNLESS_ZERO,
        testable=False,
    ),
    Metric(
        "page_load_s",
        "Page load",
        "s",
        2,
        "lower",
        "For a page: from navigation until its document and scripts had loaded",
        _REPORTED,
    ),
    Metric(
        "latency_ms",
        "Latency",
        "ms",
        0,
        "lower",
        "From capture to screen, on average, in a [call](webrtc.md#what-is-measured) or a "
        "[live stream](live.md#what-is-measured)",
        _REPORTED | Use.CARD | Use.CURVE | Use.COMPARISON,
        heading="latency ms",
        only_if_played=True,
    ),
    Metric(
        "packets_lost",
        "Packets lost",
        "",
        0,
        "lower",
        "Video and audio packets that never arrived",
        _REPORTED | Use.HISTORY,
        heading="lost",
    ),
    Metric(
        "packets_late",
        "Packets late",
        "",
        0,
        "lower",
        "Video and audio packets that arrived after they were due",
        Use.SUMMARY,
    ),
    Metric(
        "shown_kbps",
        "Video shown",
        "kbit/s",
        0,
        "higher",
        "The bit rate of the video that was shown, over the whole time from when the first frame was due",
        _REPORTED | _HEADLINE | Use.ADAPTIVE_CURVE | Use.DISTRIBUTION,
        heading="shown kbit/s",
        phrase="video shown",
    ),
    Metric(
        "bitrate_kbps",
        "Bit rate while playing",
        "kbit/s",
        0,
        None,
        "As `shown_kbps`, but with freezes and gaps left out. It rises when little but keyframes is shown",
        Use.SUMMARY,
        only_if_played=True,
    ),
    Metric(
        "switches",
        "Switches",
        "",
        1,
        "lower",
        "Changes of rendition or rate, up or down. Empty for a call, whose rate changes all the time",
        _REPORTED | Use.ADAPTIVE_CURVE,
        heading="switches",
    ),
    Metric(
        "dropped_frames",
        "Dropped frames",
        "",
        0,
        "lower",
        "Over RTP, the frames after the first that were lost or too late to be shown, in freezes too. In a browser, "
        "those that it dropped. On a watched screen, those that never showed",
        _REPORTED,
    ),
    Metric(
        "window_mos_mean",
        "Mean MOS, impaired window",
        "",
        2,
        "higher",
        "`mos_mean` within the impairments' windows as they reach the screen: moved one `buffer` later, or over HTTP "
        "made one `max_buffer` longer. A freeze, damage or overdue wait that begins there counts to its end",
        _REPORTED | Use.COMPARISON,
        scale=_MOS_SCALE,
    ),
    Metric(
        "window_mos_min",
        "Lowest MOS, impaired window",
        "",
        2,
        "higher",
        "`mos_min` within the windows of `window_mos_mean`",
        Use.SUMMARY,
        scale=_MOS_SCALE,
    ),
    Metric(
        "window_frozen_s",
        "Frozen, impaired window",
        "s",
        1,
        "lower",
        "`frozen_s` within the windows of `window_mos_mean`",
        Use.SUMMARY,
        only_if_played=True,
    ),
    Metric(
        "first_damage_s",
        "First damage",
        "s",
        1,
        "higher",
        "From the first impairment's start, or else the client's, to the first freeze or damaged frame, or to when an "
        "overdue first frame was due",
        _REPORTED,
        only_if_played=True,
    ),
    Metric(
        "recovery_s",
        "Recovery",
        "s",
        1,
        "lower",
        "From the last impairment's end until frames are intact and `fluidity` stays at its best, which is one "
        "`fluidity.window` after the last freeze. Empty if there was no damage, or if the run ended first",
        _REPORTED,
        only_if_played=True,
    ),
    Metric(
        "feedback_delay_s",
        "Feedback delay",
        "s",
        2,
        "lower",
        "From a drop of `fluidity` from its best until the server receives a lowered score, on average over the drops "
        "that reached it",
        _REPORTED,
    ),
    Metric(
        "throughput_kbps",
        "Throughput",
        "kbit/s",
        0,
        "higher",
        "Delivered by the router in the client's busier direction, headers included, from the client's start until it "
        "or its stream ended",
        _REPORTED | Use.HEAT_MAP | Use.HISTORY | Use.COMMAND,
        heading="link kbit/s",
        phrase="throughput",
    ),
    Metric(
        "fairness",
        "Fairness",
        "",
        2,
        "higher",
        "Jain's index over clients and TCP flows, for the seconds in which all took part. Empty if there are none",
        _REPORTED,
        heading="fairness",
    ),
    Metric("exit_status", "Exit status", "", 0, None, "Of a command; −N if signal N ended it", Use.SUMMARY),
    *_MODEL_MEANS,
    Metric(
        "link_used_pct",
        "Link used",
        "%",
        0,
        "higher",
        "The share of the link's capacity that a call used, while the link had a limit",
        Use.TABLE,
    ),
    Metric(
        "rate_back_s",
        "Rate back after",
        "s",
        0,
        "lower",
        "From the last impairment's end until a call's rate is back near what it was before",
        Use.TABLE,
    ),
    Metric(
        "rate_low_s",
        "Rate still low after",
        "s",
        0,
        "lower",
        "From the last impairment's end to the end of a call whose rate never came back",
    ),
    Metric(
        "latency_p95_ms", "Latency, 95th percentile", "ms", 0, "lower", "The latency that one frame in twenty reaches"
    ),
    Metric(
        "off_speed_pct",
        "Time at another speed",
        "%",
        0,
        "lower",
        "The share of the time in which a live stream played faster or slower than it was captured",
    ),
    Metric("jumps", "Jumps", "", 1, "lower", "Jumps to the edge of a live stream"),
    Metric("falls", "Switches down", "", 1, "lower", "The `switches` that lowered the rate"),
    Metric("overdue_s", "Overdue", "s", 1, "lower", "How long the first frame was overdue"),
    Metric("damaged_s", "Damaged", "s", 1, "lower", "How long damaged frames were on screen"),
    Metric("frozen_at_end_s", "Frozen at the end", "s", 1, "lower", "The length of a freeze that lasted to the end"),
    Metric("own_frozen_s", "Frozen by the player", "s", 1, "lower", "Stalls that did not begin with an empty buffer"),
    Metric("ended_early_s", "Ended early", "s", 1, None, "From the end of the stream to the end of the run"),
]
METRICS = {row.name: row for row in _ROWS}


def metric(name: str) -> Metric:
    """The row of this name. A column that the table lacks gets its name as its title, and two decimals."""
    return METRICS.get(name) or Metric(name, name, "", 2, None, "")


def names_for(use: Use) -> list[str]:
    """The metrics that have this use, or any of several, in the table's order."""
    return [row.name for row in _ROWS if row.uses & use]


def summary_columns(models: Iterable[str], swept: Collection[str] = ()) -> tuple[str, ...]:
    """The metrics in the summary of a scenario with these `models`.

    If stored results have a swept name that is also a metric's, the swept value keeps the column.
    """
    model_means = {row.name for row in _MODEL_MEANS}
    names = [name for name in names_for(Use.SUMMARY) if name not in model_means]
    names += [mean_column(model) for model in models]
    return tuple(name for name in names if name not in swept)
