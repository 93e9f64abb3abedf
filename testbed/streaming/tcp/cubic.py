"""CUBIC (RFC 9438). As in Linux, slow start ends by HyStart (§4.10), and Reno's estimate keeps one slope (RFC 8312)."""

import math

from testbed.streaming.tcp.reno import Reno

_C, _BETA = 0.4, 0.7
_ALPHA = 3 * (1 - _BETA) / (1 + _BETA)
# Ha and Rhee, "Taming the elephants", 2011. RFC 9406 §4.3 keeps those of the delay.
_LEAST_WINDOW, _SAMPLES, _LEAST_RISE_S, _MOST_RISE_S, _TRAIN_GAP_S = 16, 8, 0.004, 0.016, 0.002


class Cubic(Reno):
    def __init__(self) -> None:
        super().__init__()
        self._epoch_s: float | None = None
        self._last_max = self._plateau = self._plateau_s = self._estimate = 0.0
        self._searching = True
        self._round_s = self._train_s = -math.inf
        self._rtts_s: list[float] = []

    def congested(self) -> None:
        """§4.6, with the fast convergence of §4.7."""
        window, self._epoch_s = int(self.window), None
        self._last_max = window * (1 + _BETA) / 2 if window < self._last_max else window
        self.threshold = max(2, int(window * _BETA + 1e-9))

    def timed_out(self) -> None:
        """§4.8."""
        super().timed_out()
        self._epoch_s, self._last_max, self._searching = None, 0.0, True

    def rested(self, now_s: float, idle_s: float) -> None:
        """§5.8: the curve stands still meanwhile."""
        if self._epoch_s is not None:
            self._epoch_s = min(now_s, self._epoch_s + idle_s)

    def sampled(self, now_s: float, rtt_s: float, least_rtt_s: float) -> None:
        """Slow start ends once a queue shows, or a round's acknowledgements fill half a round trip without a gap."""
        if now_s - rtt_s >= self._round_s:
            self._round_s = self._train_s = now_s
            self._rtts_s.clear()
        if not self._searching or self.window < _LEAST_WINDOW:
            return
        if now_s - self._train_s <= _TRAIN_GAP_S:
            self._train_s = now_s
        self._rtts_s.append(rtt_s)
        rise_s = min(_MOST_RISE_S, max(_LEAST_RISE_S, least_rtt_s / 8))
        queued = len(self._rtts_s) == _SAMPLES and min(self._rtts_s) > least_rtt_s + rise_s
        if queued or self._train_s - self._round_s > least_rtt_s / 2:
            self._searching, self.threshold = False, int(self.window)

    def _avoid_congestion(self, now_s: float, acked: float, least_rtt_s: float) -> None:
        """§4.2 to §4.5."""
        window = self.window
        if self._epoch_s is None:
            self._epoch_s, self._estimate, self._plateau = now_s, window, max(window, self._last_max)
            self._plateau_s = math.cbrt((self._plateau - window) / _C)
        self._estimate += _ALPHA * acked / int(window)
        target = self._plateau + _C * (now_s + least_rtt_s - self._epoch_s - self._plateau_s) ** 3
        step = min(max(0.0, target - window) / window, 0.5) * acked
        self.window = max(window + step, min(self._estimate, window + acked / 2))
