"""A made-up model of pictures, as an example: the share of moments at which a new one was shown."""

from testbed.assessment.pictures.models import Rated


def freshness(seen):
    return Rated(seen.by_period([100.0 if meant_s else 0.0 for meant_s in seen.meant_s]))
