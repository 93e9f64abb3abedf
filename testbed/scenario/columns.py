"""The summary columns that a scenario can name in `expect`, and cannot take for a swept value."""

from collections.abc import Collection, Iterable

IDENTITY = ("run", "client", "repeat", "status", "valid")
MEASURES = ("mos_mean", "mos_min", "startup_s", "freezes", "frozen_s", "packets_lost", "packets_late", "bitrate_kbps")
FURTHER_MEASURES = (
    "mos_session",
    "window_mos_mean",
    "window_mos_min",
    "window_frozen_s",
    "first_damage_s",
    "recovery_s",
    "switches",
    "dropped_frames",
    "feedback_delay_s",
    "throughput_kbps",
    "fairness",
    "exit_status",
)
# A swept value may have one of these names, and then keeps the column.
LATER_MEASURES = ("mos", "mos_ideal", "shown_kbps", "latency_ms")


def measure_columns(models: Iterable[str], swept: Collection[str] = ()) -> tuple[str, ...]:
    later = (name for name in LATER_MEASURES if name not in swept)
    return (*MEASURES, *(f"{model}_mean" for model in models), *FURTHER_MEASURES, *later)
