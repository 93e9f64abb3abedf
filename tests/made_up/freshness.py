"""A made-up model of pictures, as an example: the share of moments at which the screen matched the source."""

from testbed.assessment.pictures.models import Rated


def freshness(seen):
    return Rated(seen.by_period([100.0 if error < 30 else 0.0 for error in seen.compared.mse]))
