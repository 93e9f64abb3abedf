"""A made-up model of playbacks, as an example: each second of waiting costs the same."""

from dataclasses import dataclass

from testbed.quality.stalling import StallModel


@dataclass(frozen=True)
class Weights:
    per_s: float = 0.1


@dataclass(frozen=True)
class Patience(StallModel):
    name, bounds = "patience", {"per_s": (0, 4)}
    weights: Weights = Weights()

    def rate(self, length_s, loading_s, pauses):
        return loading_s, max(1.0, 5 - self.weights.per_s * loading_s)


def fit(playbacks, mos):
    return Weights(float(sum(5 - mos)) / sum(playback.loading_s for playback in playbacks))
