"""One run's folder."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from testbed.errors import InputError
from testbed.quality.fluidity import Score
from testbed.quality.playback import Playback
from testbed.results.events import Latency
from testbed.results.files import from_known, read_table, replace_file, write_file, write_table
from testbed.results.playbacks import playback_json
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


@dataclass(frozen=True)
class RunRecord:
    """run.json. `clients` holds each client's measures, and `freezes` its (start, end) pairs."""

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

    @property
    def clips(self) -> list[dict[str, Any]]:
        """Each rung's `recipe` and `sha256`, from the top down."""
        return [self.media, *self.media.get("lower_rungs", ())] if self.media else []

    @property
    def lacks_mos(self) -> bool:
        """Whether it was stored before there was `mos`."""
        return self.status == "done" and any("mos" not in self.clients[name] for name in self.players)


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

    def write_scores(self, scores: Iterable[Score]) -> None:
        write_table(self.path / "mos.csv", Score, scores)

    def scores(self) -> list[Score]:
        return read_table(self.path / "mos.csv", Score)

    def write_qoe(self, scores: Iterable[Score]) -> None:
        write_table(self.path / "qoe.csv", Score, scores)

    def qoe(self) -> list[Score]:
        return read_table(self.path / "qoe.csv", Score)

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
            return from_known(RunRecord, data)
        except (OSError, ValueError, TypeError) as error:
            mend = "restore the file, or remove the run's folder and run again with --resume"
            raise InputError(f"the run's record cannot be read: {error}", mend, str(path)) from None
