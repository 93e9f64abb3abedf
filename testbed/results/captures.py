"""What `testbed capture` finds. Each field is a key or a column, and docs/captures.md gives its meaning."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from testbed.results.files import write_table
from testbed.results.rows import Feedback


@dataclass(frozen=True, slots=True)
class StreamSummary:
    ssrc: int
    src: str
    dst: str
    transport: str
    payload_type: int
    start_s: float
    duration_s: float
    packets: int
    lost: int
    bursts: int
    reordered: int
    duplicates: int
    bad_padding: int
    kbps: float | None
    clock_hz: int | None
    clock_estimated: bool
    jitter_ms: float | None
    jitter_max_ms: float | None
    paths: int


@dataclass(frozen=True, slots=True)
class StreamSecond:
    """`lost` is negative where packets that were missed in an earlier second came after all."""

    time_s: int
    kbps: float
    lost: int
    jitter_ms: float | None


@dataclass(frozen=True, slots=True)
class ReceptionReport:
    time_s: float
    ssrc: int
    source: int
    fraction_lost: float
    cumulative_lost: int
    highest_sequence: int
    jitter_ticks: int
    rtt_ms: float | None


@dataclass(frozen=True, slots=True)
class SenderReport:
    time_s: float
    ssrc: int
    rtp_timestamp: int
    packets: int
    octets: int


@dataclass
class CaptureSummary:
    frames: int = 0
    streams: list[tuple[StreamSummary, list[StreamSecond]]] = field(default_factory=list)
    reports: list[ReceptionReport] = field(default_factory=list)
    sender_reports: list[SenderReport] = field(default_factory=list)
    mos: list[Feedback] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    passed_over: dict[str, int] = field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        return {name: list(map(asdict, rows)) for name, (_, rows) in self._tables().items()} | {
            "warnings": self.warnings,
            "passed_over": self.passed_over,
        }

    def write(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        for name, (kind, rows) in self._tables().items():
            write_table(folder / f"{name.replace('_', '-')}.csv", kind, rows)

    def _tables(self) -> dict[str, tuple[type, list[Any]]]:
        return {
            "streams": (StreamSummary, [stream for stream, _ in self.streams]),
            "reports": (ReceptionReport, self.reports),
            "sender_reports": (SenderReport, self.sender_reports),
            "mos": (Feedback, self.mos),
        }
