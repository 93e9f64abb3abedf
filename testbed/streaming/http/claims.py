"""Sets what a manifest says of a rung against what its segments hold."""

from testbed.protocols.presentation import Content, Form, Representation

# A bandwidth is a peak, and may include sound, so a true mean far below it is usual. A few segments may exceed it.
_RATE_BOUNDS, _ENOUGH_SEGMENTS = (0.1, 1.5), 3
_FPS_BOUNDS = 0.9, 1.1


class Claims:
    """`form` is that of the latest segment."""

    def __init__(self) -> None:
        self.form = Form()
        self._segments, self._bytes, self._pictures, self._seconds = 0, 0, 0.0, 0.0

    def check(self, told: Representation, found: Content) -> list[str]:
        """What the user should know, after one more segment."""
        self.form = form = found.form
        self._segments, self._seconds = self._segments + 1, self._seconds + found.duration_s
        self._bytes, self._pictures = self._bytes + found.video_bytes, self._pictures + form.fps * found.duration_s
        wrong = {
            "size": told.height and told.width and (told.width, told.height) != form[:2],
            "codec": told.codec and told.codec != form.codec,
            "frame rate": self._off(self._pictures, told.fps, _FPS_BOUNDS),
            "bit rate": self._off(8 * self._bytes, told.bandwidth_bps, _RATE_BOUNDS),
        }
        return [
            f"the manifest misstates the {what} of a rung: rungs are chosen by its word, and scored by the media's"
            for what, is_wrong in wrong.items()
            if is_wrong
        ]

    def _off(self, amount: float, told_rate: float, bounds: tuple[float, float]) -> bool:
        if not told_rate or self._segments < _ENOUGH_SEGMENTS:
            return False
        return not bounds[0] <= amount / self._seconds / told_rate <= bounds[1]
