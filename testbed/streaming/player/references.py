"""Whether a picture's references all arrived, judged from sequence numbers, timestamps and NAL headers alone."""

import math

_ROUNDING_S = 0.002


class References:
    """Fed in decoding order. In doubt, lost packets are taken to have held a reference picture."""

    def __init__(self) -> None:
        self.reordering = False
        self._intact = self._intact_before_key = False
        self._key_s = self._latest_s = -math.inf
        self._layered = False
        self._to_heal: int | None = None
        self._step_s: float | None = None
        self._shortest_step_s = math.inf

    @property
    def healing(self) -> bool:
        """Whether the latest picture is not yet right, but will lead to one that is."""
        return self._to_heal is not None

    def intact(self, media_s: float, follows: bool, whole: bool, recovery: int | None, reference: bool) -> bool:
        """`follows` says that no packet is missing between the picture before and this one.

        `recovery` is after how many reference pictures decoding is right, if it may begin here: 0 at a key picture.
        """
        behind, key = media_s < self._latest_s, recovery == 0
        self.reordering |= behind
        self._layered |= behind and reference
        self._intact &= follows or self._only_b_frames_lost(media_s, reference)
        if self._to_heal is not None:
            self._to_heal = self._to_heal - reference if follows and whole else None
        if recovery and whole and not self._intact and self._to_heal is None:
            self._to_heal = recovery
        if key or self._to_heal == 0:
            self._intact_before_key, self._intact, self._key_s, self._to_heal = self._intact, True, media_s, None
        # In an open group, pictures that are shown before the key picture refer to the group before.
        intact = whole and self._intact and (media_s >= self._key_s or self._intact_before_key)
        if reference:
            if media_s >= self._key_s:
                self._intact = intact
            else:
                self._intact_before_key = intact
        if reference and not behind:
            # The last steps before a key picture are cut short, and say nothing of the stream's pattern.
            if self._step_s and not key:
                self._shortest_step_s = min(self._shortest_step_s, self._step_s)
            self._step_s = media_s - self._latest_s if intact and not key else None
            self._latest_s = media_s
        return intact

    def _only_b_frames_lost(self, media_s: float, reference: bool) -> bool:
        if self._layered or not self.reordering:
            return False
        if not reference:
            return media_s < self._latest_s
        return media_s - self._latest_s <= self._shortest_step_s + _ROUNDING_S < math.inf
