"""What a watched program did besides showing frames: it repeated them, exited, or never drew any."""

import math

from testbed.results.events import Diagnosis, Failure
from testbed.streaming.watching.own_media import OwnMedia

# An exit this soon after the last frame is what stopped the video. This near to its end, the video is over.
_NEAR_S = 1.0
# A program that got to the end faster than this has skipped the video, not played it.
_FASTEST_SPEED = 2.0
_HINT = "it must play $url in an X window, with the top of the picture uncovered; see last.jpg and stderr.log"


class ProgramLog:
    """Frame barcodes count up to `numbers`. The video is `length_s` long, which is infinite for a stream."""

    def __init__(self, name: str, media: OwnMedia, numbers: int, length_s: float, is_live: bool = False) -> None:
        self._name = name
        self._media = media
        self._numbers = numbers
        self._length_s = length_s
        self._is_live = is_live
        self._media_s = 0.0
        self._shown_s: float | None = None
        self._seen_s = 0.0
        self._first: tuple[float, float] | None = None
        self._repeats = 0

    @property
    def has_shown(self) -> bool:
        return self._shown_s is not None

    def is_new(self, time_s: float, number: int, rung: int) -> bool:
        """Whether a frame takes the video further. One that was shown before is no progress, and must not be scored.

        The clip loops, so a barcode can be read as a step back or a jump ahead. The nearer reading is taken.
        """
        if rung >= len(self._media.recipes):
            return False
        span_s = min(self._media.loop_s, self._numbers / self._media.recipes[rung].fps)
        if self._is_live and self._shown_s is None:
            # A live stream is joined somewhere within the last span.
            self._media_s = time_s - span_s + min(0.5, span_s / 4)
        least_s = -math.inf if self._is_live else 0.0
        media_s = self._media.media_s(rung, number, self._numbers, self._media_s, least_s)
        blank_s = time_s - self._seen_s
        self._seen_s = time_s
        if self._shown_s is not None:
            step_s = media_s - self._media_s
            # The media may have run on while the picture stood still.
            ahead_s = step_s - blank_s
            if step_s <= 0 or span_s - step_s < ahead_s:
                self._repeats += 1
                return False
        self._first = self._first or (time_s, media_s)
        self._media_s = media_s
        self._shown_s = time_s
        self._repeats = 0
        return True

    def ended_s(self, exit_s: float) -> float | None:
        """When the video ended, if a program that exited well at this time had played to its end."""
        if not self._first or self._shown_s is None or self._media_s < self._length_s - _NEAR_S:
            return None
        first_s, first_media_s = self._first
        if self._media_s - first_media_s > _FASTEST_SPEED * (self._shown_s - first_s) + _NEAR_S:
            return None
        return min(exit_s, self._shown_s + 1 / self._media.recipes[-1].fps)

    def exited(self, exit_s: float, status: int, last_words: str, end_s: float) -> Failure | None:
        """The failure of a program that exited before the video's end, unless a child of it played on."""
        if self._shown_s is None:
            cause = f"{self._name} drew none of the video, and ended with status {status}{last_words} ({_HINT})"
            time_s = exit_s
        elif self._shown_s > exit_s + _NEAR_S:
            return self.running(end_s)
        else:
            cause = f"{self._name} ended with status {status} without having played the whole video{last_words}"
            time_s = exit_s if exit_s > self._shown_s + _NEAR_S else self._shown_s + 0.001
        if status < 0:
            return Failure(round(time_s, 6), "player_crashed", cause, False)
        # Players also exit when the link keeps the stream from them.
        return Failure(round(time_s, 6), "player_exited", cause, None)

    def running(self, end_s: float) -> Failure | None:
        """The failure of a program that still ran at the end, if it was showing old frames."""
        if self._shown_s is None or self._repeats < 2 or end_s - self._shown_s < _NEAR_S:
            return None
        cause = f"from second {self._shown_s:.1f} on, {self._name} showed only frames that it had shown before"
        return Failure(round(self._shown_s + 0.001, 6), "repeated_frames", cause, False)

    def diagnosis(self, end_s: float) -> Diagnosis | None:
        if self.has_shown:
            return None
        return Diagnosis(end_s, "nothing_drawn", f"{self._name} drew none of the video ({_HINT})")
