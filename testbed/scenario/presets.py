"""Typical links, as (down, up) profiles. docs/link.md gives the reason for each value."""

PRESETS: dict[str, tuple[dict[str, str], dict[str, str]]] = {
    name: tuple(  # type: ignore[misc]
        {"rate": rate, "delay": delay, "jitter": jitter, "queue": queue, "loss": loss, "burst": burst}
        for rate in (down, up)
    )
    for name, down, up, delay, jitter, queue, loss, burst in (
        ("gprs", "56kbit", "28kbit", "300ms", "50ms", "2s", "0%", "none"),
        ("edge", "180kbit", "90kbit", "200ms", "30ms", "1s", "0%", "none"),
        ("umts", "384kbit", "128kbit", "100ms", "15ms", "1s", "0%", "none"),
        ("hsdpa-3600", "3600kbit", "384kbit", "50ms", "10ms", "500ms", "0%", "none"),
        ("hsdpa-7200", "7200kbit", "2000kbit", "40ms", "10ms", "500ms", "0%", "none"),
        ("lte", "20Mbit", "5Mbit", "25ms", "5ms", "300ms", "0%", "none"),
        ("dsl", "16Mbit", "1Mbit", "12ms", "0ms", "100ms", "0%", "none"),
        ("wifi", "30Mbit", "30Mbit", "5ms", "4ms", "100ms", "0.1%", "3"),
        ("satellite", "15Mbit", "3Mbit", "300ms", "0ms", "600ms", "0%", "none"),
    )
}
