"""How a file asks for its pictures to be cut and turned."""

import math
import re
import struct
import threading

import av
import av.logging
from av.container import InputContainer
from av.sidedata.sidedata import SideDataContainer

from testbed.media.filtering import Chain, Step

_LOGGING = threading.Lock()
# By the signs of the display matrix's a, b, c and d (ISO/IEC 14496-12 §6.2.2).
_TURNS: dict[tuple[int, ...], list[Step]] = {
    (1, 0, 0, 1): [],
    (-1, 0, 0, 1): [("hflip", "")],
    (1, 0, 0, -1): [("vflip", "")],
    (-1, 0, 0, -1): [("hflip", ""), ("vflip", "")],
    (0, 1, -1, 0): [("transpose", "clock")],
    (0, -1, 1, 0): [("transpose", "cclock")],
    (0, 1, 1, 0): [("transpose", "cclock_flip")],
    (0, -1, -1, 0): [("transpose", "clock_flip")],
}


class Framing:
    """The container's crop, then the display matrix. A matrix in the stream holds until the next."""

    def __init__(self, margins: tuple[int, ...]) -> None:
        self._margins, self._chain = margins, Chain()
        self._turn: list[Step] = []

    @property
    def sideways(self) -> bool:
        return any(name == "transpose" for name, _ in self._turn)

    def apply(self, frame: av.VideoFrame) -> av.VideoFrame:
        # The frame's own `side_data` would keep it alive in a cycle until the collector runs.
        if matrix := SideDataContainer(frame).get("DISPLAYMATRIX"):  # type: ignore[call-arg]
            self._turn = _turn(*struct.unpack_from("=2i4x2i", bytes(matrix)))
        left, right, top, bottom = self._margins
        width, height, steps = frame.width - left - right, frame.height - top - bottom, self._turn
        if any(self._margins) and min(width, height) > 0:
            steps = [("crop", f"{width}:{height}:{left}:{top}:exact=1"), *steps]
        # A crop or a flip only points into the old rows.
        return self._chain.apply(frame, steps and [*steps, ("copy", "")])


def margins_of(container: InputContainer, index: int) -> tuple[int, ...]:
    """Left, right, top and bottom, from MP4's clean aperture or Matroska's crop. PyAV has them only in a log."""
    with _LOGGING:
        level = av.logging.get_level()
        av.logging.set_level(av.logging.INFO)
        try:
            told = container.dumps_format()  # type: ignore[attr-defined]
        finally:
            av.logging.set_level(level)
    own = re.search(rf"^ +Stream #0:{index}\D.*?(?=^ +Stream #|\Z)", told, re.M | re.S)
    found = own and re.search(r"^ +Frame cropping: (\d+)/(\d+)/(\d+)/(\d+)", own[0], re.M | re.I)
    return tuple(map(int, found.groups())) if found else (0, 0, 0, 0)


def _turn(a: int, b: int, c: int, d: int) -> list[Step]:
    across, down = math.hypot(a, c), math.hypot(b, d)
    if not across or not down:
        return []
    degrees = round(math.degrees(math.atan2(b / down, a / across)))
    if degrees % 90:
        return [("rotate", f"{degrees}*PI/180")]
    return _TURNS.get((round(a / across), round(b / down), round(c / across), round(d / down)), [])
