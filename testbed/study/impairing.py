"""Makes one prepared stimulus: coded, robbed of slices, decoded with concealment, paused, and coded for delivery."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import chain, islice, pairwise, repeat
from pathlib import Path
from random import Random
from statistics import fmean
from typing import Any

import av

from testbed.assessment.ladder import Rung
from testbed.errors import InputError
from testbed.media import cache, pattern, source
from testbed.media.clip import Clip
from testbed.media.comparing import Sample, compare, sampled_vmaf
from testbed.media.decoding import open_decoder
from testbed.media.delivery import Delivery, Samples
from testbed.media.encoding import master_pictures
from testbed.media.grades import Size, damage_size, graded_size
from testbed.media.recipe import AUDIO_HZ, Recipe
from testbed.media.reference import reference_frames
from testbed.protocols import nal
from testbed.quality.fullreference import psnr_db
from testbed.quality.playback import Playback, Segment, Stall
from testbed.results.playbacks import playback_json
from testbed.scenario.media import PATTERN
from testbed.study.schema import Condition

_SOUND_HZ = 48_000
# Stands for a source that was not coded, in the models that need a bit rate.
_UNCODED_BITS_PER_PIXEL = 2.0
# Damage is measured on one frame in this many. Being prime, it falls on every place in a group of pictures.
_DAMAGE_STEP = 7


def impair(
    recipe: Recipe, condition: Condition, seed: int, measures: Collection[str], screen: Size, path: Path
) -> dict[str, Any]:
    """Writes the stimulus to `path`, and gives what is true of it. Its playback and its VMAF are for `screen`."""
    clip = Rung(recipe, cache.prepare(recipe)).clip() if recipe.bitrate_bps else None
    width, height, fps = recipe.master
    count = (
        round(clip.length_s * fps)
        if clip
        else sum(1 for _ in master_pictures(recipe))
        if recipe.source != PATTERN
        else recipe.pictures
    )
    holds = _holds(condition, count, fps)
    counts = [0, 0]
    decoded = _decoded(clip, condition.loss, Random(seed), counts, fps) if clip else None
    sound_hz = AUDIO_HZ if recipe.source == PATTERN else _SOUND_HZ
    sound = Samples(pattern.sound() if recipe.source == PATTERN else source.sound(recipe, sound_hz))
    with Delivery(path, width, height, source.frame_rate(recipe.rendered), sound_hz if recipe.audio_bps else 0) as film:

        def pairs() -> Iterator[tuple[av.VideoFrame, av.VideoFrame]]:
            for number, original in enumerate(master_pictures(recipe)):
                shown = next(decoded) if decoded else original
                for _ in range(holds.get(number, 0)):
                    film.add(shown, None)
                film.add(shown, lambda samples, number=number: sound.read(round(number / fps * sound_hz), samples))  # type: ignore[misc]
                if clip:
                    yield shown, original

        compared = compare(pairs(), {"psnr", *measures} - {"vmaf"})
    bits = (
        sum(length for _, length in clip.index.video) * 8 if clip else _UNCODED_BITS_PER_PIXEL * width * height * count
    )
    segment = Segment(
        count / fps, round(bits / (count / fps) / 1000, 3), recipe.width, recipe.height, recipe.fps, recipe.codec
    )
    if clip:
        segment = _with_vmaf(segment, clip, condition.loss, seed, screen)
    stalls = tuple(Stall(round(number / fps, 6), round(held / fps, 6)) for number, held in sorted(holds.items()))
    scores = {
        "psnr": compared.mse and psnr_db(fmean(compared.mse)),
        "ssim": compared.ssim and fmean(compared.ssim),
    }
    if clip and "vmaf" in measures:
        # The same seed loses the same slices again.
        scores["vmaf"] = _vmaf(_decoded(clip, condition.loss, Random(seed), [0, 0], fps), recipe, screen)
    loss_pct = 100 * counts[0] / counts[1] if counts[1] else 0.0
    return {
        "codec": recipe.codec if clip else None,
        "bitrate_kbps": segment.bitrate_kbps if clip else None,
        "asked_loss_pct": condition.loss * 100,
        "loss_pct": loss_pct,
        "measures": {name: score for name, score in scores.items() if score and name in measures},
        "playback": playback_json(Playback("", "pc", (segment,), stalls, screen=screen, loss_pct=loss_pct)),
    }


def _vmaf(shown: Iterator[av.VideoFrame], recipe: Recipe, screen: Size) -> float:
    """The mean VMAF of the frames shown, against the source, both at the size that they have on `screen`."""
    pairs = zip(shown, reference_frames(recipe, graded_size(recipe, screen)), strict=False)
    return fmean(compare(pairs, ["vmaf"]).vmaf)


def _with_vmaf(segment: Segment, clip: Clip, loss: float, seed: int, screen: Size) -> Segment:
    """The segment with what `qoe` reads of a run's: the VMAF of the encoding, and that of any damage against it."""
    recipe = clip.recipe
    size = graded_size(recipe, screen)
    grades = cache.grades_of(clip.path.parent, recipe, size)
    if not grades:
        return segment
    segment = replace(segment, vmaf=grades.over(0, clip.length_s, clip.length_s), bars_pct=grades.bars_pct or None)
    if not loss:
        return segment
    fps = recipe.master[2]
    received = islice(_decoded(clip, loss, Random(seed), [0, 0], fps), 1, round(clip.length_s * fps))
    sent = pairwise(_decoded(clip, 0.0, Random(seed), [0, 0], fps))
    samples = (Sample(frame, whole, previous) for frame, (previous, whole) in zip(received, sent, strict=False))
    scores = sampled_vmaf(islice(samples, 0, None, _DAMAGE_STEP), damage_size((recipe.width, recipe.height), size))
    return replace(segment, vmaf_vs_sent=round(fmean(scores or [100]), 2))


def _holds(condition: Condition, count: int, fps: float) -> dict[int, int]:
    """For how many more picture times each of these pictures stays."""
    holds: dict[int, int] = {}
    for pause in condition.freezes:
        if (at_s := pause.at.seconds(count / fps)) > count / fps:
            raise InputError(f"{condition.name} has a freeze at {at_s:g} s, and the source is {count / fps:g} s long")
        number = min(count - 1, round(at_s * fps))
        holds[number] = holds.get(number, 0) + max(1, round(pause.length_s * fps))
    return holds


def _decoded(clip: Clip, loss: float, random: Random, counts: list[int], fps: float) -> Iterator[av.VideoFrame]:
    """At the master's rate, without end. A picture that does not come out is the one before.

    The first is never lost, or there would be nothing to show. `counts` gets the slices lost, and all that could be.
    """
    decoder, given = open_decoder(clip.recipe.codec), 0
    last: av.VideoFrame | None = None

    def packets() -> Iterator["av.Packet[Any]"]:
        for number, place in enumerate(clip.index.shown):
            units = clip.picture(number)
            kept = [unit for unit in units if not number or not clip.codec.is_slice(unit) or random.random() >= loss]
            counts[0] += len(units) - len(kept)
            counts[1] += sum(map(clip.codec.is_slice, units)) * bool(number)
            if any(map(clip.codec.is_slice, kept)):
                packet = av.Packet(nal.annex_b(kept))
                packet.pts = place
                yield packet

    for packet in chain(list(packets()), [None]):
        try:
            frames = decoder.decode(packet)
        except av.InvalidDataError:
            continue
        for frame in frames:
            due = int((frame.pts or 0) * fps / clip.recipe.fps + 1e-6)
            yield from repeat(last or frame, due - given)
            given, last = max(given, due), frame
    assert last
    yield from repeat(last)
