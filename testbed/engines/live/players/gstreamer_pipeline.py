"""Plays one RTSP stream with GStreamer, and prints what its sink shows as lines of JSON.

This is a program of its own, for whichever Python has GStreamer's bindings, so it imports nothing of the testbed.
It reads its settings from the first line of its input. Then come `play`, a score to pass on, or the end of the input.
"""

import json
import os
import sys
import time
from typing import Any

import gi

gi.require_version("Gst", "1.0")
from gi.repository import GLib, Gst  # noqa: E402

_ELEMENTS = {"H264": ("rtph264depay", "avdec_h264"), "H265": ("rtph265depay", "avdec_h265")}
_TICK_S = 0.05


def say(kind: str, **details: Any) -> None:
    """One write, since several threads speak."""
    os.write(1, json.dumps({"kind": kind, "at_s": time.monotonic(), **details}).encode() + b"\n")


class Viewer:
    def __init__(self, settings: dict[str, Any]) -> None:
        self._settings = settings
        self._loop, self._pipeline = GLib.MainLoop(), Gst.Pipeline()
        self._source = self._add("rtspsrc", location=settings["url"], latency=round(settings["buffer_s"] * 1000))
        # With one protocol allowed, it cannot move to another.
        Gst.util_set_object_arg(self._source, "protocols", settings["transport"])
        self._source.set_property("do-retransmission", False)
        self._source.set_property("timeout", 0)
        self._source.set_property("tcp-timeout", 0)
        self._source.connect("pad-added", self._on_pad)
        self._source.connect("new-manager", self._on_manager)
        # Left to find its latency, a pipeline shows the first picture at once and then holds it, like a freeze.
        self._sink = self._add("fakesink", sync=True, signal_handoffs=True, **{"async": False})
        self._sink.connect("handoff", self._on_picture)
        self._pipeline.set_latency(round(settings["buffer_s"] * Gst.SECOND))
        self._buffers: list[Any] = []
        self._arrivals: dict[str, float] = {"packets": 0, "bytes": 0}
        self._stamps: dict[int, int] = {}
        self._units: dict[int, tuple[int, bool, bool]] = {}
        self._sequence: int | None = None
        self._intact = self._has_video = False
        self._broken = False
        self._tick_s = 0.0

    def run(self) -> None:
        bus = self._pipeline.get_bus()
        bus.add_signal_watch()
        bus.connect("message::error", self._on_error)
        bus.connect("message::eos", lambda *_: say("ended"))
        GLib.io_add_watch(0, GLib.PRIORITY_DEFAULT, GLib.IO_IN | GLib.IO_HUP, self._on_input)
        say("ready", version=Gst.version_string())
        self._loop.run()
        counts = [buffer.get_property("stats") for buffer in self._buffers]
        totals = {n: sum(c.get_value(f"num-{n}") for c in counts) for n in ("pushed", "lost", "late")}
        say("totals", **totals, arrivals=self._arrivals)

    def _add(self, name: str, **properties: Any) -> Any:
        element = Gst.ElementFactory.make(name)
        for key, value in properties.items():
            if element.find_property(key.replace("_", "-")):
                element.set_property(key.replace("_", "-"), value)
        self._pipeline.add(element)
        return element

    def _on_input(self, *_: object) -> bool:
        words = os.read(0, 4096).decode().split()
        if not words:
            self._loop.quit()
        elif words[0] == "play":
            self._pipeline.set_state(Gst.State.PLAYING)
            self._tick()
        elif self._has_video:
            self._source.emit("set-parameter", "MOS", words[-1], "text/parameters", Gst.Promise.new())
        return bool(words)

    def _tick(self) -> bool:
        """A timer's lateness shows whether the host held this process up."""
        if self._tick_s:
            say("tick", due_s=self._tick_s)
        self._tick_s = time.monotonic() + _TICK_S
        GLib.timeout_add(round(_TICK_S * 1000), self._tick)
        return False

    def _on_error(self, _bus: Any, message: Any) -> None:
        error, details = message.parse_error()
        say("error", cause=f"{error.message.rstrip('.')} ({(details or '').splitlines()[-1:][0] if details else ''})")

    def _on_manager(self, _source: Any, manager: Any) -> None:
        manager.connect("new-jitterbuffer", self._on_buffer)

    def _on_buffer(self, _manager: Any, buffer: Any, *_: object) -> None:
        self._buffers.append(buffer)
        buffer.get_static_pad("sink").add_probe(Gst.PadProbeType.BUFFER, self._on_arrival)

    def _on_arrival(self, _pad: Any, info: Any) -> Any:
        arrivals = self._arrivals
        arrivals["last_s"] = time.monotonic()
        arrivals.setdefault("first_s", arrivals["last_s"])
        arrivals["packets"] += 1
        arrivals["bytes"] += info.get_buffer().get_size()
        return Gst.PadProbeReturn.OK

    def _on_pad(self, _source: Any, pad: Any) -> None:
        caps = pad.get_current_caps()
        form = caps.get_structure(0)
        encoding = form.get_string("encoding-name")
        if encoding not in _ELEMENTS or self._has_video:
            chain = [self._add("fakesink", **{"async": False})]
        else:
            self._has_video, freeze = True, self._settings["on_loss"] == "freeze"
            first = form.get_value("clock-base")
            fps = form.get_string("a-framerate")
            say("stream", encoding=encoding, first=first, fps=fps, length_s=_length_s(form))
            depayloader = self._add(_ELEMENTS[encoding][0], wait_for_keyframe=freeze)
            units = self._add("capsfilter", caps=Gst.Caps.from_string(f"video/x-{encoding.lower()},alignment=au"))
            decoder = self._add(_ELEMENTS[encoding][1], max_threads=1, output_corrupt=not freeze)
            pad.add_probe(Gst.PadProbeType.BUFFER, self._on_packet)
            units.get_static_pad("src").add_probe(Gst.PadProbeType.BUFFER, self._on_unit)
            chain = [depayloader, units, decoder, self._add("queue", max_size_buffers=3), self._sink]
        for element, following in zip(chain, chain[1:]):  # noqa: B905, RUF007 (this Python may be older)
            element.link(following)
        for element in reversed(chain):
            element.sync_state_with_parent()
        pad.link(chain[0].get_static_pad("sink"))

    def _on_packet(self, _pad: Any, info: Any) -> Any:
        buffer = info.get_buffer()
        header = buffer.extract_dup(0, 8)
        sequence, expected = int.from_bytes(header[2:4], "big"), self._sequence
        if expected is not None and sequence != expected:
            self._broken = True
            say("gap", sequence=expected, count=sequence - expected & 0xFFFF)
        self._sequence = sequence + 1 & 0xFFFF
        _keep(self._stamps, buffer.pts, int.from_bytes(header[4:8], "big"))
        return Gst.PadProbeReturn.OK

    def _on_unit(self, _pad: Any, info: Any) -> Any:
        buffer = info.get_buffer()
        key = not buffer.has_flags(Gst.BufferFlags.DELTA_UNIT)
        self._intact, self._broken = (key or self._intact) and not self._broken, False
        _keep(self._units, buffer.pts, (buffer.get_size(), key, self._intact))
        return Gst.PadProbeReturn.OK

    def _on_picture(self, _sink: Any, buffer: Any, pad: Any) -> None:
        caps = pad.get_current_caps()
        size = [caps.get_structure(0).get_value(name) for name in ("width", "height")]
        length, key, intact = self._units.get(buffer.pts, (0, False, False))
        say("picture", stamp=self._stamps.get(buffer.pts), size=size, bytes=length, key=key, intact=intact)


def _length_s(form: Any) -> Any:
    """The length that the server announced, or None."""
    stop = form.get_value("npt-stop")
    return stop / Gst.SECOND if stop and stop != Gst.CLOCK_TIME_NONE else None


def _keep(table: dict[int, Any], key: int, value: Any) -> None:
    table[key] = value
    if len(table) > 2000:
        del table[next(iter(table))]


def main() -> None:
    Gst.init(None)
    needed = ("rtspsrc", "rtpbin", *_ELEMENTS["H264"], *_ELEMENTS["H265"])
    if missing := [name for name in needed if not Gst.ElementFactory.find(name)]:
        sys.exit(f"GStreamer has no element {missing[0]}")
    if sys.argv[1:] != ["check"]:
        for name in needed:
            Gst.ElementFactory.find(name).load()
        Viewer(json.loads(os.read(0, 65536))).run()
        # Shutting the pipeline down would wait for the server, which may be out of reach.
        os._exit(0)


if __name__ == "__main__":
    main()
