"""Reads what each fetched segment holds, and refuses one that a real player could not play."""

from collections import defaultdict
from contextlib import suppress
from typing import NamedTuple

from testbed.protocols import MalformedError, framing
from testbed.protocols.indexes import sample_bytes, sidx_pieces
from testbed.protocols.presentation import FILE_END, Content, Form, Piece
from testbed.results.problems import Problem
from testbed.streaming.http.claims import Claims
from testbed.streaming.http.playout import SLACK_S
from testbed.streaming.http.track import Outside, Track
from testbed.streaming.player.session import RefusedError, without_login

_FILLER = Problem("filler_segments", "the segments hold filler, so they are scored as the manifest describes them")
# An index counts presentation times, which reordered frames move against the decoding times.
_INDEX_SLACK_S = 0.25


class BrokenSegmentError(RefusedError):
    def __init__(self, piece: Piece, fault: str) -> None:
        place = ""
        if span := piece.locator.span:
            place = f" from byte {span[0]}"
        super().__init__(f"the segment {without_login(piece.locator.url)}{place} {fault}", "broken_segment")


class Fetched(NamedTuple):
    """A segment's decrypted `data`, and its `initialization`. `size` is before decryption."""

    track: Track
    piece: Piece
    initialization: bytes
    data: bytes
    size: int


class Inspector:
    """Each segment is looked into, unless the package is `our_own`, whose manifest is true.

    `remarks` gathers what the user should know.
    """

    def __init__(self, outside: Outside, our_own: bool) -> None:
        self.remarks: list[Problem] = []
        self._outside = outside
        self._our_own = our_own
        self._claims = defaultdict[Track, Claims](Claims)
        self._previous: dict[str, tuple[Fetched, Content]] = {}
        self._filler: Piece | None = None
        self._has_media = False

    async def content(self, kind: str, fetched: Fetched) -> Content | None:
        """What the segment holds, or None if its rendition turns out to be audio alone. Raises BrokenSegmentError."""
        track, piece, data = fetched.track, fetched.piece, fetched.data
        claims = self._claims[track]
        form = claims.form.filled(track.told.form)
        # One that is stated as 0 s may hold a single frame, whose timestamp gives no length.
        duration_s = max(piece.duration_s, 1 / form.fps if form.fps else 0.0)
        audio_bps = 8 * len(data) / (duration_s or 1) if kind == "audio" else 0.0
        stated = Content(form, duration_s, sample_bytes(data), audio_bps)
        if self._our_own and (kind == "audio" or all(form)):
            return stated
        if damage := framing.damage_in(data):
            raise BrokenSegmentError(piece, damage)
        found = await self._outside.probe(fetched.initialization + data, duration_s)
        if not found or not (found.duration_s or found.sound_bps):
            return self._as_filler(kind, fetched, stated)
        if self._filler:
            raise BrokenSegmentError(self._filler, "holds filler, among segments that hold media")
        self._has_media = True
        if damage := _damage_of(fetched, found):
            raise BrokenSegmentError(piece, damage)
        if kind == "audio":
            return found if found.duration_s else stated
        if found.form.codec and found.duration_s:
            found = found._replace(form=found.form.filled(form))
            self.remarks += [Problem("misstated_rendition", text) for text in claims.check(track.told, found)]
            return found
        if not found.form.codec and not claims.form.codec:
            return None
        return Content(Form(), duration_s, 0)

    def missing_before(self, kind: str, fetched: Fetched, content: Content) -> float:
        """The seconds of video that the previous segment turns out to lack, by this one's timestamps.

        MPEG-TS and WebM give a frame no duration, so a still at a segment's end looks like a cut. Only the continuity
        counters of MPEG-TS tell them apart. Where it is surely a cut, this raises BrokenSegmentError.
        """
        previous = self._previous.get(kind)
        self._previous[kind] = fetched, content
        if not previous or content.start_s is None:
            return 0.0
        before, held = previous
        if held.start_s is None or fetched.piece.discontinuous:
            return 0.0
        if fetched.piece.start_s <= before.piece.start_s:
            return 0.0
        is_same_track = before.track is fetched.track
        if is_same_track and before.data == fetched.data and before.piece.locator != fetched.piece.locator:
            raise BrokenSegmentError(fetched.piece, "is a copy of the one before it")
        hole_s = content.start_s - held.start_s - held.duration_s
        short_s = before.piece.duration_s - held.duration_s
        unlisted_s = fetched.piece.start_s - before.piece.end_s
        missing_s = min(short_s, hole_s - unlisted_s)
        has_hole = missing_s > SLACK_S and hole_s <= short_s + unlisted_s + SLACK_S
        # A single frame is taken to last as long as the manifest says, and so leaves no hole.
        is_single = round(held.form.fps * held.duration_s) == 1 and unlisted_s < SLACK_S
        if not (has_hole or is_single):
            return 0.0
        is_cut = has_hole and (kind == "audio" or framing.is_mp4(before.data))
        earlier = framing.video_counters(before.data)
        later = framing.video_counters(fetched.data)
        if is_same_track and earlier and later:
            if (earlier[1] + 1) % 16 == later[0]:
                return 0.0
            # Some packagers count from 0 in each segment.
            is_cut = later[0] != 0
        if is_cut:
            raise BrokenSegmentError(before.piece, "lacks its last frames")
        return missing_s if has_hole else 0.0

    def _as_filler(self, kind: str, fetched: Fetched, stated: Content) -> Content:
        """A package made only to load a link has one byte value repeated in place of all its media."""
        piece, data = fetched.piece, fetched.data
        if data.lstrip()[:1] == b"<":
            raise BrokenSegmentError(piece, f"is a web page, and not {kind}")
        if self._has_media or data.strip(data[:1]):
            raise BrokenSegmentError(piece, f"cannot be read as {kind}")
        if kind == "video" and not (all(stated.form) and stated.duration_s):
            raise BrokenSegmentError(piece, "holds filler, and the manifest does not give its size and frame rate")
        self._filler = self._filler or piece
        self.remarks.append(_FILLER)
        return stated


def _damage_of(fetched: Fetched, found: Content) -> str:
    """What is wrong with a segment whose container is whole, as the rest of a sentence."""
    if found.is_damaged:
        return "holds frames that cannot be decoded"
    if span := fetched.piece.locator.span:
        lacks_bytes = span[1] < FILE_END and fetched.size <= span[1] - span[0]
        lacks_time = found.duration_s < fetched.piece.duration_s - SLACK_S
        return framing.CUT_SHORT if lacks_bytes and lacks_time else ""
    # With both tracks in it, the index may be that of the audio.
    is_muxed = found.form.codec and found.sound_bps
    with suppress(MalformedError):
        listed = [piece for piece in sidx_pieces(fetched.data, "", 0) if not piece.nested]
        if any(piece.locator.span and piece.locator.span[0] >= len(fetched.data) for piece in listed):
            return framing.CUT_SHORT
        if not is_muxed and found.duration_s < sum(piece.duration_s for piece in listed) - _INDEX_SLACK_S:
            return "holds fewer frames than its index lists"
    return ""
