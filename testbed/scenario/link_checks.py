"""Checks of a scenario's links, as their profiles and windows add up over the run."""

from collections.abc import Iterator

from testbed.inputs import units
from testbed.inputs.document import Key
from testbed.inputs.fields import MisfitError
from testbed.scenario.profile import DIRECTIONS, Impairment, Link, Ramp
from testbed.scenario.queues import AQMS, DROP_TAIL
from testbed.scenario.schema import Settings
from testbed.scenario.timeline import RAMP_STEP_S, Shape, Timeline

MAX_CHANGES = 200_000
_FULL_FRAME_BYTES, _SPARED_FRAMES = 1514, 3


def check_links(settings: Settings) -> None:
    """Raises MisfitError."""
    for key, link, impairments in _links(settings):
        _check_changes(key, impairments, settings.duration_s)
        layers: list[tuple[Key, Link | Impairment]] = [((*key, "link"), link)]
        layers += [((*key, "impairments", index), impairment) for index, impairment in enumerate(impairments)]
        for layer_key, layer in layers:
            _check_traces(layer_key, layer, settings.duration_s)
        for direction in DIRECTIONS:
            for start_s, _, shape in Timeline(link, impairments, direction, settings.duration_s).steps():
                if fault := _fault(shape):
                    name, cause, mend = fault
                    setters = [(k, layer) for k, layer in layers if name in layer.levels(direction)]
                    begun = [k for k, layer in setters if getattr(layer, "start_s", 0.0) <= start_s]
                    raise MisfitError(begun[-1], f"{direction} at {start_s:g} s, {cause}", mend)


def link_warnings(settings: Settings) -> Iterator[str]:
    for key, _, impairments in _links(settings):
        for index, impairment in enumerate(impairments):
            if impairment.start_s >= settings.duration_s:
                name = ".".join(map(str, (*key, "impairments", index)))
                yield f"{name} starts at {impairment.start_s:g} s, when the run is over, and has no effect"
    yield from _idle_queue_keys(settings)


def _idle_queue_keys(settings: Settings) -> Iterator[str]:
    """These are no faults, since a sweep over `aqm` or `rate` may pass through them."""
    for key, link, impairments in _links(settings):
        profiles = [profile for layer in (link, *impairments) for profile in layer.profiles().values()]
        if not any(profile.aqm or profile.ecn for profile in profiles):
            continue
        name = ".".join(map(str, (*key, "link")))
        timelines = (Timeline(link, impairments, direction, settings.duration_s) for direction in DIRECTIONS)
        shapes = [(timeline.direction, shape) for timeline in timelines for _, _, shape in timeline.steps()]
        managed = [(direction, shape) for direction, shape in shapes if shape.managed]
        if not managed and any(shape.aqm != DROP_TAIL for _, shape in shapes):
            yield f"{name}: `aqm` has no effect, since no queue forms without a `rate` or `trace`"
        elif any(shape.ecn for _, shape in shapes) and not any(shape.ecn for _, shape in managed):
            yield f"{name}: `ecn` marks nothing where there is no `aqm`"
        for direction, aqm in dict.fromkeys((direction, s.aqm) for direction, s in managed if _overflows_first(s)):
            yield f"{name}: at its rate the queue {direction} overflows before {aqm} can act; raise `queue`"


def _overflows_first(shape: Shape) -> bool:
    """Every AQM lets its target pass, and a few full frames."""
    limit_bytes, limit_packets = shape.queue_limit
    frames = min(limit_bytes / _FULL_FRAME_BYTES, limit_packets)
    return frames <= max(_SPARED_FRAMES, AQMS[shape.aqm].target_s * shape.mean_bps / 8 / _FULL_FRAME_BYTES)


def _links(settings: Settings) -> Iterator[tuple[Key, Link, tuple[Impairment, ...]]]:
    yield (), settings.link, settings.impairments
    for index, client in enumerate(settings.clients):
        if client.has_access_link:
            yield ("clients", index), client.link or Link(), client.impairments


def _check_changes(key: Key, impairments: tuple[Impairment, ...], duration_s: float) -> None:
    changes = 0.0
    for impairment in impairments:
        left_s = max(0.0, duration_s - impairment.start_s)
        length_s = min(left_s, (impairment.end_s or duration_s) - impairment.start_s)
        ramps = any(isinstance(level, Ramp) for side in DIRECTIONS for level in impairment.levels(side).values())
        changes += (left_s / impairment.every_s if impairment.every_s else 1) * (2 + ramps * length_s / RAMP_STEP_S)
    if changes > MAX_CHANGES:
        mend = "repeat less often, shorten the ramps, or use a trace"
        raise MisfitError((*key, "impairments"), f"the link would change more than {MAX_CHANGES} times", mend)


def _check_traces(key: Key, layer: Link | Impairment, duration_s: float) -> None:
    start_s, end_s = (layer.start_s, layer.end_s) if isinstance(layer, Impairment) else (0.0, None)
    needed_s = min(end_s or duration_s, duration_s) - start_s
    for side, profile in layer.profiles().items():
        if use := profile.trace:
            file = use.read()
            where = (*key, side, "trace")
            if side != "down" and file.up.total_bytes <= 0:
                raise MisfitError(where, "the trace has no capacity upwards", "use it for `down` alone")
            if file.loss and profile.loss is None:
                fix = f"add `loss: {file.loss * 100:g}%` beside the trace, or `loss: 0%` to leave it out"
                raise MisfitError(where, "the profile has a packet loss, which a trace does not set", fix)
            if use.offset_s >= file.down.duration_s:
                raise MisfitError(where, f"the trace is only {file.down.duration_s:g} s long", "lower `offset`")
            if not use.loop and use.offset_s + needed_s > file.down.duration_s + 1e-9:
                cause = f"the trace runs out after {file.down.duration_s - use.offset_s:g} s of {needed_s:g} s"
                raise MisfitError(where, cause, "shorten the window, or let it loop")


def _fault(shape: Shape) -> tuple[str, str, str] | None:
    if shape.jitter_s > shape.delay_s + 1e-12:
        jitter = units.show_time(shape.jitter_s)
        return "jitter_s", f"a jitter of {jitter} is more than the delay", f"set a delay of at least {jitter}"
    if shape.reorder and not shape.delay_s:
        return "reorder", "there is no delay for reordered packets to skip", "add one, such as delay: 10ms"
    if shape.loss_chances[0] > 1 + 1e-12:
        least = shape.loss / (1 - shape.loss)
        return "burst", "bursts this short cannot add up to that much loss", f"make `burst` at least {least:.3g}"
    return None
