"""The rows of a run's tables. Each field is a column, and docs/results.md gives its meaning."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Feedback:
    time_s: float
    channel: str
    score: float


@dataclass(frozen=True, slots=True)
class Reception:
    """One block of a receiver report, as the server read it."""

    time_s: float
    track: str
    fraction_lost: float
    cumulative_lost: int
    jitter_ms: float
    rtt_ms: float | None


@dataclass(frozen=True, slots=True)
class CallSecond:
    """One direction of a call in the second from `time_s`: first what its sender says, and then its receiver."""

    time_s: float
    direction: str
    target_kbps: float | None = None
    sent_kbps: float | None = None
    sent_width: int | None = None
    sent_height: int | None = None
    camera_fps: float | None = None
    sent_fps: float | None = None
    qp: float | None = None
    limited_by: str | None = None
    rtt_ms: float | None = None
    received_kbps: float | None = None
    video_kbps: float | None = None
    width: int | None = None
    height: int | None = None
    decoded_fps: float | None = None
    dropped_frames: int | None = None
    packets_lost: int | None = None
    nacks: int | None = None
    plis: int | None = None
    jitter_buffer_ms: float | None = None
    concealed_sound_pct: float | None = None
    browser_frozen_s: float | None = None


@dataclass(frozen=True, slots=True)
class QoeMetric:
    """One measurement in a 3GPP-QoE-Feedback header."""

    time_s: float
    metric: str
    value: float
    media_s: float | None


@dataclass(frozen=True, slots=True)
class Adaptation:
    """What the server sent after the picture that was due to leave at `media_s`; or, over HTTP, its cap."""

    time_s: float
    media_s: float | None
    change: str
    bitrate_kbps: float
    width: int | None
    height: int | None


@dataclass(frozen=True, slots=True)
class PictureScore:
    """The screen against the source's picture of `media_s`. The picture on screen was that of `shown_s`."""

    time_s: float
    media_s: float
    shown_s: float
    psnr_y: float
    ssim: float | None
    vmaf: float | None


@dataclass(frozen=True, slots=True)
class Throughput:
    """What the router delivered to a host (down), or from it to the server (up), in the second from `time_s`."""

    time_s: float
    host: str
    down_kbps: float
    up_kbps: float


@dataclass(frozen=True, slots=True)
class LinkStretch:
    """One direction of one link over a stretch of time: asked beside measured."""

    link: str
    direction: str
    time_s: float
    end_s: float
    asked_kbps: float | None
    offered_kbps: float
    delivered_kbps: float
    saturated_s: float
    saturated_asked_kbps: float | None
    saturated_kbps: float | None
    asked_delay_ms: float
    delay_ms: float | None
    transit_ms: float | None
    transit_max_ms: float | None
    packets: int
    asked_loss_pct: float
    loss_pct: float | None
    lost: int
    overflow: int
    reordered: int
    duplicated: int
    corrupted: int
    link_late_ms: float | None
    server_late_ms: float | None
    player_late_ms: float | None
    aqm_dropped: int | None
    marked: int | None
