"""One representation as the HTTP player reads it: its list of pieces, their bytes, and what those hold."""

import math
from base64 import b64decode
from binascii import Error as Base64Error
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol
from urllib.parse import unquote_to_bytes

from testbed.protocols import MalformedError, hls
from testbed.protocols.indexes import CUES, boxes, cue_pieces, sidx_pieces
from testbed.protocols.presentation import (
    FILE_END,
    MAX_SEGMENTS,
    ROUNDING_S,
    Content,
    Key,
    Locator,
    Piece,
    Representation,
)
from testbed.results.problems import Problem
from testbed.streaming.http.playout import SLACK_S
from testbed.streaming.player.session import RefusedError

# Enough for the headers of most files, and for a first picture's parameter sets.
_HEAD_BYTES = 8192
_MAX_LOOKS = 20
_BLOCK = 16
_NO_INDEX = Problem("no_index", "a representation is one file without an index, so it plays only once it is all there")


class MissingError(RefusedError):
    """The server says that it has no such file, or no such bytes of it."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause, "http_error")


class Answer(NamedTuple):
    """`url` is where it came from in the end, and `size` is of the body as it crossed the link."""

    data: bytes
    url: str
    size: int


class Outside(Protocol):
    """All that the player needs of the world. Its agent has sockets and a clock behind this."""

    def now(self) -> float: ...

    async def sleep(self, seconds: float) -> None: ...

    async def fetch(self, track: str, locator: Locator) -> Answer:
        """Raises MissingError, or another RefusedError."""

    async def probe(self, data: bytes, duration_s: float) -> Content | None: ...


class Track:
    """`kept` holds the initializations, indexes and keys that any track has fetched."""

    def __init__(self, told: Representation, length_s: float, outside: Outside, kept: dict[Locator, bytes]) -> None:
        self.told, self.pieces = told, list(told.pieces)
        self.remarks: list[Problem] = []
        self._length_s, self._outside, self._kept = length_s, outside, kept
        self._opened, self._looks = bool(told.pieces or told.live), 0

    async def open(self) -> None:
        """Fetches its list or index, if it has not yet. Only then does `told` say whether a playlist is live."""
        if self._opened:
            return
        if self.told.playlists and (listed := await self.listed()).live:
            self.told = replace(listed, initialization=None)
        if self.told.playlists:
            self.pieces += listed.pieces
            self.told = replace(self.told, end_s=listed.end_s)
        else:
            self.pieces += await self._indexed()
        self._opened = True
        if not (self.pieces or self.told.live):
            raise MalformedError("its index lists no segment within its period")

    async def find(self, pick: Callable[[Sequence[Piece]], int]) -> int | None:
        """The place of the piece to fetch, if one is left. Indexes are fetched as they are needed."""
        await self.open()
        while (number := pick(self.pieces)) < len(self.pieces):
            if not (piece := self.pieces[number]).nested:
                return number
            self.pieces[number : number + 1] = await self._inside(piece, number == len(self.pieces) - 1)
        return None

    async def start(self, piece: Piece) -> bytes:
        """What must come before its bytes."""
        if not (locator := piece.initialization or self.told.initialization):
            return b""
        data = await self._once("init", locator)
        # The key that follows EXT-X-MAP is not for it, and packagers differ on one that comes before.
        plain = not piece.key or data[4:8] in (b"ftyp", b"moov") or (data[:1] == data[188:189] == b"G")
        return data if plain else await self.decrypted(data, piece.key)

    async def head(self, piece: Piece) -> bytes:
        first, last = piece.locator.span or (0, FILE_END)
        span = first, min(last, first + _HEAD_BYTES - 1)
        return (await self._outside.fetch("index", Locator(piece.locator.url, span))).data

    async def decrypted(self, data: bytes, key: Key | None) -> bytes:
        if not key:
            return data
        from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

        secret = _inline(key.url) if key.url.startswith("data:") else await self._once("key", Locator(key.url))
        if len(secret) != _BLOCK:
            raise MalformedError(f"its key has {len(secret)} bytes, and AES-128 needs {_BLOCK}")
        plain = Cipher(algorithms.AES(secret), modes.CBC(key.iv)).decryptor().update(data)
        padding = plain[-1:] * plain[-1] if plain and plain[-1] <= _BLOCK else b""
        return plain.removesuffix(padding)

    async def ends_before(self, number: int, loaded_s: float) -> bool:
        """This piece is missing. Whether the manifest has only rounded its length up, by one segment at most."""
        lacking_s = min(self.pieces[-1].end_s, self._length_s) - loaded_s
        if lacking_s > max(piece.duration_s for piece in self.pieces) + SLACK_S:
            return False
        for later in sorted({number + 1, len(self.pieces) - 1} & set(range(number + 1, len(self.pieces)))):
            try:
                await self.head(self.pieces[later])
                return False
            except MissingError:
                pass
        return number > 0

    async def _once(self, track: str, locator: Locator) -> bytes:
        if locator not in self._kept:
            self._kept[locator] = (await self._outside.fetch(track, locator)).data
        return self._kept[locator]

    async def listed(self) -> Representation:
        """As its playlist has it now."""
        urls = list(self.told.playlists)
        while True:
            try:
                answer = await self._outside.fetch("index", Locator(urls.pop(0)))
                return hls.with_pieces(self.told, answer.data, answer.url)
            except RefusedError as error:
                if not urls:
                    raise
                self.remarks.append(Problem("backup_played", f"a backup is played: {error}"))

    async def _indexed(self) -> Sequence[Piece]:
        told = self.told
        if not (index := told.index or await self._sidx_from(0)):
            self.remarks.append(_NO_INDEX)
            self.told = replace(told, initialization=None)
            return [Piece(Locator(told.file), self._length_s if self._length_s < math.inf else 0.0, 0.0)]
        at = (index.span or (0, 0))[0] if index.url == told.file else None
        data = await self._once("index", index)
        if webm := data.startswith(CUES):
            head = await self._once("init", told.initialization or Locator(told.file, (0, _HEAD_BYTES - 1)))
        if not (pieces := cue_pieces(head, data, index) if webm else sidx_pieces(data, told.file, at)):
            return []
        # Unless it is stated, it is all that comes before the index and the media.
        before = min(at or FILE_END, (pieces[0].locator.span or (0, 0))[0])
        if not told.initialization and before:
            self.told = replace(told, initialization=Locator(told.file, (0, before - 1)))
        return self._placed(pieces, told.offset_s or pieces[0].start_s, not webm)

    async def _inside(self, piece: Piece, last: bool) -> list[Piece]:
        self._looks += 1
        if self._looks + len(self.pieces) > MAX_SEGMENTS:
            raise MalformedError(f"its indexes list more than {MAX_SEGMENTS} segments")
        try:
            index = await self._sidx_from((piece.locator.span or (0, 0))[0])
        except MissingError:
            index = None
        if not index or not index.span:
            if not last:
                raise MalformedError("its index points to another that is not there")
            return []
        pieces = sidx_pieces(await self._once("index", index), index.url, index.span[0])
        return self._placed(pieces, pieces[0].start_s - piece.start_s, last) if pieces else []

    def _placed(self, pieces: list[Piece], zero_s: float, more: bool) -> list[Piece]:
        """Those within the period, on its clock. With `more`, a further index may follow them in the file."""
        pieces = [piece._replace(start_s=piece.start_s - zero_s) for piece in pieces]
        if more and pieces and (span := pieces[-1].locator.span):
            end_s = pieces[-1].end_s
            if self._length_s - end_s > pieces[-1].duration_s / 4:
                rest = Locator(self.told.file, (span[1] + 1, FILE_END))
                pieces.append(Piece(rest, self._length_s - end_s, end_s, nested=True))
        return [
            p for p in pieces if (p.end_s > ROUNDING_S or p.start_s >= 0) and p.start_s < self._length_s - ROUNDING_S
        ]

    async def _sidx_from(self, at: int) -> Locator | None:
        """The first sidx box from this byte on, unless media comes first."""
        for _ in range(_MAX_LOOKS):
            data = await self.head(Piece(Locator(self.told.file, (at, FILE_END)), 0.0, 0.0))
            found = list(boxes(data))
            box = next((box for box in found if box.kind in (b"sidx", b"moof", b"mdat")), None)
            if box and box.kind == b"sidx":
                index = Locator(self.told.file, (at + box.start, at + box.end - 1))
                if box.end <= len(data):
                    self._kept[index] = data[box.start : box.end]
                return index
            if box or not found or len(data) < _HEAD_BYTES:
                break
            at += found[-1].end
        return None


def _inline(url: str) -> bytes:
    """RFC 2397."""
    kind, _, body = url.partition(",")
    try:
        return b64decode(unquote_to_bytes(body)) if kind.endswith(";base64") else unquote_to_bytes(body)
    except Base64Error:
        return b""
