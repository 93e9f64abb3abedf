"""One run's folder."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from itertools import zip_longest
from pathlib import Path
from typing import Any, Literal

from testbed.errors import InputError
from testbed.quality import qoe
from testbed.quality.fluidity import Score
from testbed.quality.playback import Playback
from testbed.results import migrations
from testbed.results.events import Latency
from testbed.results.files import from_known, read_table, replace_file, write_file, write_table
from testbed.results.outcomes import Outcome
from testbed.results.playbacks import playback_json
from testbed.results.problems import UNKNOWN, Problem
from testbed.results.rows import (
    Adaptation,
    CallSecond,
    Feedback,
    LinkStretch,
    PictureScore,
    QoeMetric,
    Reception,
    Throughput,
)

Measures = dict[str, float | int | None]
# What a version of the score gives a client: its columns, and its notes in the record.
SCORE_COLUMNS = ("mos", "mos_ideal", "mos_mean", "mos_min", "window_mos_mean", "window_mos_min", "qoe_mean")
_SCORE_NOTES = ("mos_costs", "screen", "qoe_weights", "upscaled_from")


def kept_name(name: str, score_version: int) -> str:
    """The name under which a column, series or file of an older version of the score is kept."""
    return f"{name}_v{score_version}"


@dataclass(frozen=True)
class RunRecord:
    """run.json. `clients` holds each client's measures, and `freezes` its (start, end) pairs.

    `problem_kinds` and `warning_kinds` give the kind of each text in `problems` and `warnings`, in the same order.
    `score_version` is None while `mos` waits until all runs are over.
    """

    run: str
    values: dict[str, str]
    repeat: int
    seed: int
    engine: str
    status: Literal["done", "failed"]
    valid: bool
    problems: list[str]
    duration_s: float
    clients: dict[str, Measures]
    freezes: dict[str, list[tuple[float, float]]] = field(default_factory=dict)
    impaired_s: list[tuple[float, float]] = field(default_factory=list)
    attempts: list[dict[str, Any]] = field(default_factory=list)
    media: dict[str, Any] | None = None
    models: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    players: dict[str, dict[str, Any]] = field(default_factory=dict)
    started_unix_s: float | None = None
    congestion_control: str | None = None
    addresses: dict[str, str] = field(default_factory=dict)
    hosts: dict[str, dict[str, Any]] = field(default_factory=dict)
    commands: dict[str, dict[str, Any]] = field(default_factory=dict)
    timers: dict[str, dict[str, Any]] = field(default_factory=dict)
    router: dict[str, Any] = field(default_factory=dict)
    windows: list[dict[str, Any]] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    outcomes: dict[str, dict[str, Any]] = field(default_factory=dict)
    problem_kinds: list[str] = field(default_factory=list)
    warning_kinds: list[str] = field(default_factory=list)
    score_version: int | None = qoe.VERSION
    format_version: int = migrations.RESULTS_VERSION

    @property
    def clips(self) -> list[dict[str, Any]]:
        """Each rung's `recipe` and `sha256`, from the top down."""
        return [self.media, *self.media.get("lower_rungs", ())] if self.media else []

    @property
    def has_players(self) -> bool:
        """Whether there is a session to score."""
        return self.status == "done" and bool(self.players)

    def with_problems(self, problems: Iterable[Problem]) -> "RunRecord":
        """An invalid copy that lists these problems before its own. With none, the record stays as it is."""
        added = list(problems)
        return replace(
            self,
            valid=self.valid and not added,
            problems=[*(problem.text for problem in added), *self.problems],
            problem_kinds=[*(problem.kind for problem in added), *self.problem_kinds],
        )

    def with_warnings(self, warnings: Iterable[Problem]) -> "RunRecord":
        """A copy that lists these warnings after its own, and no text twice."""
        kinds = dict(zip_longest(self.warnings, self.warning_kinds, fillvalue=UNKNOWN))
        for warning in warnings:
            kinds.setdefault(warning.text, warning.kind)
        return replace(self, warnings=list(kinds), warning_kinds=list(kinds.values()))

    def outcome(self, client: str) -> Outcome | None:
        """None for a client that is not scored, in a failed run, and in results of format 1."""
        return Outcome(**self.outcomes[client]) if client in self.outcomes else None

    def without_score(self) -> "RunRecord":
        """The record with no `mos`. The figures of an older version of the score stay, under their kept names."""
        clients = {}
        for client, measures in self.clients.items():
            clients[client] = {name: value for name, value in measures.items() if name not in SCORE_COLUMNS}
            if self.score_version is not None and self.score_version != qoe.VERSION:
                older = (name for name in SCORE_COLUMNS if name in measures)
                clients[client] |= {kept_name(name, self.score_version): measures[name] for name in older}
        players = {
            client: {key: value for key, value in notes.items() if key not in _SCORE_NOTES}
            for client, notes in self.players.items()
        }
        return replace(self, clients=clients, players=players, score_version=None)


@dataclass(frozen=True, slots=True)
class HostFolder:
    """The files of one client, or of a server that is a command."""

    path: Path

    @property
    def events(self) -> Path:
        return self.path / "events.jsonl"

    @property
    def stdout(self) -> Path:
        return self.path / "stdout.log"

    @property
    def stderr(self) -> Path:
        return self.path / "stderr.log"

    @property
    def screenshot(self) -> Path:
        return self.path / "last.jpg"

    def scores(self, model: str | None = None) -> list[Score]:
        """The series of this model, or of all."""
        points = migrations.upgraded_series(read_table(self.path / "mos.csv", Score), self.path)
        return [point for point in points if model in (None, point.model)]

    def add_scores(self, traces: Mapping[str, Iterable[Score]]) -> None:
        """Store these models' series, in place of any that they had. That of `qoe` comes first in the file."""
        kept = [point for point in self.scores() if point.model not in traces]
        self._write_scores([*kept, *(point for trace in traces.values() for point in trace)])

    def keep_score(self, version: int) -> None:
        """Rename the series and the playback of an older version of the score. A second call changes nothing."""
        kept_playback = self.playback.with_stem(kept_name(self.playback.stem, version))
        if kept_playback.exists():
            return
        kept = kept_name(qoe.NAME, version)
        self._write_scores([replace(p, model=kept) if p.model == qoe.NAME else p for p in self.scores()])
        if self.playback.exists():
            self.playback.rename(kept_playback)

    def _write_scores(self, points: list[Score]) -> None:
        write_table(self.path / "mos.csv", Score, sorted(points, key=lambda point: point.model != qoe.NAME))
        migrations.remove_older_series(self.path)

    @property
    def playback(self) -> Path:
        return self.path / "playback.json"

    @property
    def film(self) -> Path:
        return self.path / "seen.mp4"

    @property
    def side_by_side(self) -> Path:
        return self.path / "side-by-side.mp4"

    def add_picture_scores(self, rows: list[PictureScore]) -> None:
        """A measure that was there stays."""
        if len(old := self.picture_scores()) == len(rows):
            rows = [
                replace(b, **{k: v for k, v in asdict(a).items() if v is not None})
                for a, b in zip(old, rows, strict=True)
            ]
        write_table(self.path / "pictures.csv", PictureScore, rows)

    def picture_scores(self) -> list[PictureScore]:
        return read_table(self.path / "pictures.csv", PictureScore)

    def write_moments(self, images: Iterable[bytes]) -> None:
        for number, image in enumerate(images, 1):
            (self.path / f"worst-{number}.jpg").write_bytes(image)

    def moments(self) -> list[bytes]:
        return [path.read_bytes() for path in sorted(self.path.glob("worst-?.jpg"))]

    def write_received(self, feedback: Iterable[Feedback], receptions: Iterable[Reception]) -> None:
        write_table(self.path / "feedback.csv", Feedback, feedback)
        write_table(self.path / "reports.csv", Reception, receptions)

    def write_call(self, seconds: Iterable[CallSecond]) -> None:
        write_table(self.path / "call.csv", CallSecond, seconds)

    @property
    def has_call(self) -> bool:
        return (self.path / "call.csv").exists()

    def call(self) -> list[CallSecond]:
        return read_table(self.path / "call.csv", CallSecond)

    def write_latency(self, samples: Iterable[Latency]) -> None:
        write_table(self.path / "latency.csv", Latency, samples)

    def latency(self) -> list[Latency]:
        return read_table(self.path / "latency.csv", Latency)

    def write_stills(self, jpegs: Mapping[float, bytes]) -> None:
        """Each is named for its time, in milliseconds."""
        (self.path / "stills").mkdir(exist_ok=True)
        for time_s, jpeg in jpegs.items():
            (self.path / "stills" / f"{round(time_s * 1000):08d}.jpg").write_bytes(jpeg)

    def stills(self) -> dict[float, Path]:
        return {int(path.stem) / 1000: path for path in sorted(self.path.glob(f"stills/{'[0-9]' * 8}.jpg"))}

    def write_metrics(self, metrics: Iterable[QoeMetric]) -> None:
        write_table(self.path / "qoe-metrics.csv", QoeMetric, metrics)

    def write_adaptations(self, adaptations: Iterable[Adaptation]) -> None:
        write_table(self.path / "adaptation.csv", Adaptation, adaptations)

    def adaptations(self) -> list[Adaptation]:
        return read_table(self.path / "adaptation.csv", Adaptation)

    def feedback(self) -> list[Feedback]:
        return read_table(self.path / "feedback.csv", Feedback)

    def receptions(self) -> list[Reception]:
        return read_table(self.path / "reports.csv", Reception)

    def write_playback(self, playback: Playback) -> None:
        write_file(self.playback, json.dumps(playback_json(playback)) + "\n")


@dataclass(frozen=True, slots=True)
class RunFolder:
    path: Path

    @property
    def rtcp_capture(self) -> Path:
        return self.path / "rtcp.pcap"

    def full_capture(self, side: Literal["server", "client"]) -> Path:
        return self.path / f"{side}-side.pcap"

    def host(self, name: str, create: bool = False) -> HostFolder:
        if create:
            (self.path / name).mkdir(parents=True, exist_ok=True)
        return HostFolder(self.path / name)

    def write_link(self, rows: Iterable[LinkStretch]) -> None:
        write_table(self.path / "link.csv", LinkStretch, rows)

    def link(self) -> list[LinkStretch]:
        return read_table(self.path / "link.csv", LinkStretch)

    def write_throughput(self, rows: Iterable[Throughput]) -> None:
        write_table(self.path / "throughput.csv", Throughput, rows)

    def throughput(self) -> list[Throughput]:
        return read_table(self.path / "throughput.csv", Throughput)

    def write_record(self, record: RunRecord) -> None:
        replace_file(self.path / "run.json", json.dumps(vars(record), indent=1, ensure_ascii=False) + "\n")

    def record(self) -> RunRecord:
        path = self.path / "run.json"
        try:
            data = json.loads(path.read_text(encoding="utf-8"))
            return from_known(RunRecord, migrations.upgraded_record(data, path))
        except (OSError, ValueError, TypeError, KeyError, AttributeError) as error:
            mend = "restore the file, or remove the run's folder and run again with --resume"
            raise InputError(f"the run's record cannot be read: {error}", mend, str(path)) from None
