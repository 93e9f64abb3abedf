"""Decides which of the paths that carry one SSRC are one stream.

ICE may move a stream to a relay and back, and may send on both paths for a moment. An SFU sends one SSRC to many
receivers, and a capture at a relay sees both legs. Only the whole capture shows which of these happened.
"""

import struct
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.captures.rtp_stream import Packet, Route, Stream, ticks_per_s
from testbed.protocols.rtp import unwrap

_RECORD = struct.Struct("<dHIIB")
_FIELDS = np.dtype([("time_s", "<f8"), ("sequence", "<u2"), ("stamp", "<u4"), ("size", "<u4"), ("type", "u1")])
# Packets of one sender that arrive together differ by less than this in their numbers.
NEAR = 1000
# How much two paths may differ in their delay, and for how long a handover may use both.
_MOST_SKEW_S = 2.0
_MOST_OVERLAP_S = 2.0
# After a longer silence, another address is another receiver. Chromium's ICE leaves a silent path after 2.5 s.
_MOST_SILENCE_S = 5.0
_VIDEO_HZ = 90_000
_SAMPLE_PACKETS = 2000
_MOST_COMPARED = 50
_BATCH = 10_000


class Path:
    """The packets of one SSRC on one route. Pass each to `add`.

    While no other path has its SSRC, they go straight into its `stream`. After `hold`, they are kept until the end.
    """

    def __init__(self, route: Route, clock_hz: int | None, first: Packet) -> None:
        self.route = route
        self.clock_hz = clock_hz
        self.first = first
        self.stream = Stream(route, clock_hz, first)
        self.add: Callable[[float, int, int, int, int], None] = self.stream.add
        self._held = bytearray()

    @property
    def latest(self) -> Packet:
        if self._held:
            return _RECORD.unpack_from(self._held, len(self._held) - _RECORD.size)
        return self.stream.latest

    def hold(self) -> None:
        self.add = self._keep

    @property
    def held(self) -> NDArray[Any]:
        return np.frombuffer(self._held, _FIELDS)

    @property
    def count(self) -> int:
        return self.stream.count + len(self.held)

    @cached_property
    def known(self) -> NDArray[Any]:
        """The held packets, after the first and the last of those that the stream has taken."""
        taken = [self.first, self.stream.latest] if self.stream.count > 1 else [self.first]
        return np.concatenate([np.array(taken, _FIELDS), self.held])

    def _keep(self, time_s: float, sequence: int, stamp: int, size: int, payload_type: int) -> None:
        self._held += _RECORD.pack(time_s, sequence, stamp, size, payload_type)


@dataclass
class _Group:
    """Paths that are one stream, with the known packets of all of them in the order of their arrival."""

    paths: list[Path]
    packets: NDArray[Any] = field(repr=False)

    @property
    def count(self) -> int:
        return sum(path.count for path in self.paths)

    @cached_property
    def sorted_keys(self) -> NDArray[np.uint64]:
        return np.sort(_keys(self.packets))

    def joined(self, other: "_Group") -> "_Group":
        packets = np.concatenate([self.packets, other.packets])
        return _Group([*self.paths, *other.paths], packets[np.argsort(packets["time_s"], kind="stable")])


def streams_of(paths: Sequence[Path]) -> Iterator[tuple[Stream, list[Path]]]:
    """Returns the streams of one SSRC, each with its paths. `paths` are in the order of their first packets."""
    if len(paths) == 1:
        yield paths[0].stream, list(paths)
        return
    groups = [_Group([path], path.known) for path in paths]
    # A receiver's own paths come first, so that the far leg of a relay is seen to run beside them.
    groups = _merged(groups, _reaches_same_receiver)
    groups = _merged(groups, _takes_over)
    for group in groups:
        yield _replayed(group.paths), group.paths


def _merged(groups: list[_Group], belongs: Callable[[_Group, _Group], bool]) -> list[_Group]:
    merged: list[_Group] = []
    for group in groups:
        for place in reversed(range(len(merged))[-_MOST_COMPARED:]):
            earlier = merged[place]
            if belongs(earlier, group) and _continues(earlier, group):
                merged[place] = earlier.joined(group)
                break
        else:
            merged.append(group)
    return merged


def _reaches_same_receiver(earlier: _Group, later: _Group) -> bool:
    ours = earlier.paths[0].route
    theirs = later.paths[0].route
    if "tcp" in (ours.transport, theirs.transport):
        return False
    # Two TURN channels on one flow lead to two peers.
    return ours.target == theirs.target and ours.flow != theirs.flow


def _takes_over(earlier: _Group, later: _Group) -> bool:
    """Whether the two carry the packets in turn, and not side by side."""
    routes = [path.route for path in (*earlier.paths, *later.paths)]
    if any(route.transport == "tcp" for route in routes):
        return False
    silence_s = later.packets["time_s"][0] - earlier.packets["time_s"][-1]
    hosts = {route.target_host for route in routes}
    is_relayed = any(route.channel is not None for route in routes)
    if silence_s > _MOST_SILENCE_S and len(hosts) > 1 and not is_relayed:
        return False
    copies_s = later.packets["time_s"][_among(_keys(later.packets), earlier.sorted_keys)]
    if 2 * len(copies_s) > min(earlier.count, later.count):
        return False
    overlaps = np.split(copies_s, np.flatnonzero(np.diff(copies_s) > _MOST_OVERLAP_S / 2) + 1)
    return all(overlap[-1] - overlap[0] <= _MOST_OVERLAP_S for overlap in overlaps if len(overlap))


def _continues(earlier: _Group, later: _Group) -> bool:
    """Whether both have the same payload type, sequence numbers and clock, and so come from the same sender."""
    if not np.isin(later.packets["type"], earlier.packets["type"]).any():
        return False
    time_s, sequence, stamp, *_ = later.packets[0].item()
    nearest = np.abs(earlier.packets["time_s"] - time_s).argmin()
    near_s, near_sequence, near_stamp, *_ = earlier.packets[nearest].item()
    elapsed_s = time_s - near_s
    clock_hz = _clock_hz(later) or _clock_hz(earlier) or _VIDEO_HZ
    # An estimated clock is not exact.
    if abs(unwrap(stamp - near_stamp, 0, 32) / clock_hz - elapsed_s) > _MOST_SKEW_S + 0.1 * abs(elapsed_s):
        return False
    packets_per_s = earlier.count / max(1.0, float(np.ptp(earlier.packets["time_s"])))
    most = NEAR + 2 * packets_per_s * (abs(elapsed_s) + _MOST_SKEW_S)
    return abs(unwrap(sequence - near_sequence, 0, 16)) < most and not _contradicts(earlier, later)


def _contradicts(earlier: _Group, later: _Group) -> bool:
    """Whether they have different packets under the same numbers, as two senders have that both count from 0."""
    start_s = later.packets["time_s"][0]
    ours = earlier.packets[np.abs(earlier.packets["time_s"] - start_s) < 2 * _MOST_SKEW_S][:_SAMPLE_PACKETS]
    theirs = later.packets[later.packets["time_s"] < start_s + _MOST_SKEW_S][:_SAMPLE_PACKETS]
    reused = np.isin(theirs["sequence"], ours["sequence"]).sum()
    copied = np.isin(_keys(theirs), _keys(ours)).sum()
    return bool(reused > 2 * copied + 1)


def _clock_hz(group: _Group) -> float:
    sample = group.packets[:_SAMPLE_PACKETS].tolist()
    return max(0.0, ticks_per_s(sample, len(sample) // 2)) or group.paths[0].clock_hz or 0.0


def _keys(packets: NDArray[Any]) -> NDArray[np.uint64]:
    """A number for each packet, which its copies share."""
    keys = packets["stamp"].astype(np.uint64) << np.uint64(32)
    keys |= packets["sequence"].astype(np.uint64) << np.uint64(16)
    keys |= packets["size"].astype(np.uint16)
    return keys


def _among(keys: NDArray[np.uint64], sorted_keys: NDArray[np.uint64]) -> NDArray[np.bool_]:
    places = np.searchsorted(sorted_keys, keys).clip(max=len(sorted_keys) - 1)
    found: NDArray[np.bool_] = sorted_keys[places] == keys
    return found


def _replayed(paths: Sequence[Path]) -> Stream:
    """Gives the first path's stream all the packets that were held. It takes no packet from two paths."""
    stream = paths[0].stream
    parts = [paths[0].held, *(path.known for path in paths[1:])]
    packets = np.concatenate(parts)
    if len(paths) > 1:
        origins = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        order = np.argsort(packets["time_s"], kind="stable")
        packets = packets[order]
        origins = origins[order]
        _, firsts, places = np.unique(_keys(packets), return_index=True, return_inverse=True)
        is_copy = origins != origins[firsts][places]
        # A slower path begins with packets that the stream took before any were held.
        is_early = packets["time_s"] < stream.latest[0] + _MOST_SKEW_S
        for place in np.flatnonzero(is_early & (origins > 0))[:_SAMPLE_PACKETS]:
            is_copy[place] |= stream.has(int(packets["sequence"][place]))
        stream.path_copies = int(is_copy.sum())
        stream.other_routes = [path.route for path in paths[1:]]
        packets = packets[~is_copy]
    for start in range(0, len(packets), _BATCH):
        for packet in packets[start : start + _BATCH].tolist():
            stream.add(*packet)
    return stream
