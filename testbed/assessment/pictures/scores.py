"""The picture models' traces for one viewer."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import starmap
from pkgutil import resolve_name

import av

from testbed.assessment.pictures.models import Seen
from testbed.assessment.pictures.moments import Moment, WorstMoments
from testbed.assessment.pictures.screen import Screen
from testbed.assessment.viewing import Viewing
from testbed.media.comparing import compare
from testbed.media.examining import examine, luma_of
from testbed.media.stamp import without_stamp
from testbed.quality import features, fullreference, noreference
from testbed.quality.changes import Shots
from testbed.quality.fluidity import Score
from testbed.results.problems import Problem
from testbed.results.rows import PictureScore
from testbed.scenario.models import MODELS
from testbed.scenario.schema import Settings


@dataclass
class PictureScores:
    """`means` are over every picture, where a trace has only a point for each period."""

    traces: dict[str, list[Score]] = field(default_factory=dict)
    means: dict[str, float] = field(default_factory=dict)
    pictures: list[PictureScore] = field(default_factory=list)
    moments: list[Moment] = field(default_factory=list)
    warnings: list[Problem] = field(default_factory=list)


def score_pictures(screen: Screen, viewing: Viewing, settings: Settings, names: Sequence[str]) -> PictureScores:
    """One pass over the frames serves every model but VMAF, whose reference has the size of the screen."""
    found, worst, shots = PictureScores({name: [] for name in names}), WorstMoments(), Shots()
    ticks: list[tuple[float, float, float]] = []
    blockiness: list[float | None] = []
    measures = {"psnr", *(measure for name in names for measure in MODELS[name].pictures)}

    def pairs() -> Iterator[tuple[av.VideoFrame, av.VideoFrame]]:
        for tick in screen.ticks():
            shown, tally = tick.shown, None
            if "features" in measures and tick.fresh:
                tally = examine(shown.frame, shown.duration_s, shown.bytes)
                shots.see(tick.time_s, features.block_means(luma_of(shown.frame)), tally)
            ticks.append((tick.time_s, tick.media_s, shown.media_s))
            blockiness.append(tally.blockiness if tally else None)
            worst.see(tick)
            yield without_stamp(shown.frame, tick.source) if settings.stamped else (shown.frame, tick.source)

    compared = compare(pairs(), measures - {"vmaf"})
    if "vmaf" in measures:
        on_screen = screen.against_reference()
        compared.vmaf = compare(starmap(without_stamp, on_screen) if settings.stamped else on_screen, ["vmaf"]).vmaf
    if not ticks:
        return found
    seen = Seen(settings, viewing, [time_s for time_s, *_ in ticks], blockiness, compared, shots)
    for name in names:
        points, to_mos, mean = resolve_name(MODELS[name].code)(seen)
        found.traces[name] = [Score(time_s, name, score, to_mos(score)) for time_s, score in points]
        found.means |= {} if mean is None else {name: mean}
    if narrow := ", ".join(name for name, row in MODELS.items() if row.narrow and name in names):
        doubts = noreference.outside_range(shots.whole, bool(viewing.freezes or viewing.damaged_s))
        for why in doubts:
            found.warnings.append(Problem("model_out_of_range", f"{narrow}: outside the range built for, since {why}"))
    ssims, vmafs = (values or [None] * len(ticks) for values in (compared.ssim, compared.vmaf))
    found.pictures = [
        PictureScore(*tick, fullreference.psnr_db(mse), ssim, vmaf)
        for tick, mse, ssim, vmaf in zip(ticks, compared.mse, ssims, vmafs, strict=True)
    ]
    found.moments = worst.moments()
    return found
