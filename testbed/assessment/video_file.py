"""All the measures of one video file."""

from array import array
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from itertools import permutations
from pathlib import Path
from statistics import fmean
from typing import Any

from testbed.assessment.file_comparison import Pairing
from testbed.media.colours import HDR
from testbed.media.comparing import compare, floats
from testbed.media.examining import EXPORTS, Information, examine, luma_of
from testbed.media.grades import Size, size_on
from testbed.media.reading import VideoFile
from testbed.quality import features, fluidity, fullreference, noreference
from testbed.quality.changes import Repeats, Shots
from testbed.quality.fluidity import Score, Scorer

COMPARED = ("psnr", "ssim", "vmaf")
PARTS = (*COMPARED, "siti", "features", "freezes")


@dataclass
class Measured:
    """`columns` hold a value for each picture, in arrays, which take eight bytes for each."""

    summary: dict[str, Any] = field(default_factory=dict)
    columns: defaultdict[str, "array[float]"] = field(default_factory=lambda: defaultdict(floats))
    fluidity: list[Score] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def measure(
    path: Path,
    reference: Path | None = None,
    parts: Collection[str] = PARTS,
    content: str = "other",
    weights: Mapping[str, float] | None = None,
    threads: int = 1,
    screen: Size | None = None,
    stretch: bool = False,
) -> Measured:
    """VMAF is taken at the reference's size or, with a `screen`, as it would be seen there.

    A video of another shape than the reference is refused, unless it is to be `stretch`ed.
    """
    found, video = Measured(), VideoFile(path, EXPORTS if "features" in parts else None)
    original = VideoFile(reference) if reference else None
    for file, other in permutations([video, original]) if original else ():
        if not file.has_rate:
            file.spacing = other.spacing
    if not original or set(parts) - set(COMPARED):
        _look(found, video, original, parts, content, weights)
    if original and set(parts) & set(COMPARED):
        video.options = {}
        _compare(found, Pairing(video, original, stretch), original, parts, threads, screen)
    for name, file in {"video": video, **({"reference": original} if original else {})}.items():
        if file.damaged:
            found.warnings.append(f"parts of the {name} are damaged, and were concealed or passed over")
        found.warnings += [f"the {name}: {doubt}" for doubt in file.doubts]
    return found


def _look(
    found: Measured,
    video: VideoFile,
    original: VideoFile | None,
    parts: Collection[str],
    content: str,
    weights: Mapping[str, float] | None,
) -> None:
    columns, shots, repeats, information, size = found.columns, Shots(), Repeats(video.spacing_s), None, 0
    for picture in video.pictures():
        time_s, frame, size = picture.time_s, picture.frame, size + picture.bytes
        columns["time_s"].append(time_s)
        if "freezes" in parts or "features" in parts:
            small = features.block_means(luma_of(frame))
        if "freezes" in parts:
            columns["repeated"].append(repeats.see(time_s, small, frame.key_frame))
        if "features" in parts:
            # Blocks, slices and vectors lie as they were coded.
            tally = examine(picture.coded, video.spacing_s, picture.bytes)
            shots.see(time_s, small, tally)
            for name in noreference.FEATURES[:3]:
                columns[name].append(getattr(tally, name))
        if "siti" in parts:
            information = information or Information(frame)
            for name, value in zip(("si", "ti"), information.of(frame), strict=True):
                columns[name].append(round(value, 2))
    count, length_s = len(columns["time_s"]), picture.end_s
    found.summary |= {"codec": video.codec, "width": frame.width, "height": frame.height, "pictures": count}
    found.summary |= {"duration_s": length_s, "fps": count / length_s, "bitrate_kbps": size * 8 / length_s / 1000}
    for name in ("si", "ti") * ("siti" in parts):
        found.summary |= {name: max(columns[name]), f"{name}_mean": fmean(columns[name])}
    if frame.color_trc in HDR:
        found.warnings.append("the video is HDR, and is measured by its coded values, as if it were not")
    if "features" in parts:
        _rate(found, shots, content, weights, video.damaged)
    if "freezes" in parts:
        _freezes(found, repeats, length_s, original)


def _rate(found: Measured, shots: Shots, content: str, weights: Mapping[str, float] | None, damaged: bool) -> None:
    whole = shots.whole
    whole.seconds = found.summary["duration_s"]
    by_motion = [(mos, shot.seconds) for shot in shots.tallies if (mos := noreference.ries_motion(shot)) is not None]
    found.summary |= whole.features() | {
        "ries_content": noreference.ries_content(whole, content),
        "ries_motion": fmean(*zip(*by_motion, strict=True)) if by_motion else None,
        "rossholm": noreference.rossholm(whole) or None,
    }
    if weights:
        found.summary["features_mos"] = noreference.from_features(whole.features(), weights)
    if reasons := list(noreference.outside_range(whole, damaged)):
        found.warnings.append(
            f"ries-content, ries-motion, rossholm: outside the range built for, since {' and '.join(reasons)}"
        )
    if not whole.with_qp:
        found.warnings.append(
            "FFmpeg tells QP and motion vectors only for H.264, so the measures that need them may be missing"
        )


def _freezes(found: Measured, repeats: Repeats, length_s: float, original: VideoFile | None) -> None:
    """A still that the reference has too is the film's own."""
    gaps = repeats.gaps(length_s)
    if original and gaps:
        own = Repeats(original.spacing_s)
        for picture in original.pictures():
            own.see(picture.time_s, features.block_means(luma_of(picture.frame)), picture.frame.key_frame)
        stills = own.gaps(picture.end_s)
        gaps = [(a, b) for a, b in gaps if sum(max(0.0, min(b, d) - max(a, c)) for c, d in stills) < (b - a) / 2]
    scorer, since_s = Scorer(), repeats.first_s
    if since_s is not None:
        for start_s, end_s in (*gaps, (length_s, length_s)):
            scorer.freezes.shown(since_s, start_s - since_s)
            scorer.freezes.shown(start_s, 0.0)
            since_s = end_s
        found.fluidity = list(scorer.until(round(length_s, 4)))
    scores = [point.score for point in found.fluidity]
    found.summary |= {
        "freezes": [{"start_s": round(a, 6), "duration_s": round(b - a, 6)} for a, b in gaps],
        "frozen_s": sum((b - a for a, b in gaps), 0.0),
        "fluidity": fmean(scores) if scores else None,
        "fluidity_mos": fluidity.to_mos(fmean(scores)) if scores else None,
    }


def _compare(
    found: Measured, pairing: Pairing, original: VideoFile, parts: Collection[str], threads: int, screen: Size | None
) -> None:
    size = pairing.first.frame.width, pairing.first.frame.height
    if screen:
        size = size_on(screen, size[1] * pairing.first.shape, size[1])
    compared = compare(pairing.pairs(), parts, threads, size)
    found.warnings += pairing.warnings
    if compared.mse:
        found.summary["psnr_y"] = fullreference.psnr_db(fmean(compared.mse))
    found.summary |= {name: fmean(values) for name in ("ssim", "ssim_y", "vmaf") if (values := getattr(compared, name))}
    if compared.vmaf:
        found.summary["vmaf_size"] = "{}x{}".format(*size)
    rows_s = found.columns.setdefault("time_s", pairing.own_s)
    starts_s = [time_s - pairing.offset_s - original.spacing_s / 2 for time_s in rows_s]
    # Frames that were skipped to align the two have no value.
    places = [bisect_left(pairing.times_s, s) if s > -original.spacing_s else len(pairing.times_s) for s in starts_s]
    for name, values in (
        ("psnr_y", array("d", map(fullreference.psnr_db, compared.mse))),
        ("ssim", compared.ssim),
        ("vmaf", compared.vmaf),
    ):
        if values:
            found.columns[name].extend(values[place] if place < len(values) else float("nan") for place in places)
