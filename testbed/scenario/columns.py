"""The summary columns that a scenario can name in `expect`, and cannot take for a swept value."""

from collections.abc import Iterable

IDENTITY = ("run", "client", "repeat", "status", "valid")
MEASURES = (
    "mos_mean",
    "mos_min",
    "startup_s",
    "freezes",
    "frozen_s",
    "packets_lost",
    "packets_late",
    "bitrate_kbps",
)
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


def measure_columns(models: Iterable[str]) -> tuple[str, ...]:
    return (*MEASURES, *(f"{model}_mean" for model in models), *FURTHER_MEASURES)
