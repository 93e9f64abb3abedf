"""Encodes a recipe into a clip."""

import hashlib
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from av.video.frame import PictureType
from av.video.reformatter import VideoReformatter
from numpy.typing import NDArray

from testbed.errors import InputError
from testbed.media import pattern, source, stamp
from testbed.media.clip import VIDEO_FILE, Index
from testbed.media.colours import tag_like
from testbed.media.converting import EXACT_BICUBIC
from testbed.media.recipe import AUDIO_HZ, OUTDATED, Recipe
from testbed.protocols.nal import MAX_PAYLOAD_BYTES
from testbed.scenario.media import PATTERN

ENCODERS = {"h264": "libx264", "h265": "libx265"}
_OWN_SETTINGS: dict[str, tuple[str, dict[str, object]]] = {
    # A slice to a packet, so that a lost packet costs its own macroblocks and no more. x265 has no such setting.
    "h264": ("x264-params", {"threads": 1, "cpu-independent": 1, "slice-max-size": MAX_PAYLOAD_BYTES}),
    "h265": ("x265-params", {"pools": "none", "frame-threads": 1, "info": 0, "log-level": "none"}),
}


def encode(recipe: Recipe, folder: Path) -> None:
    pictures = originals(recipe)
    path, scaler = folder / VIDEO_FILE, VideoReformatter()
    fitted = (scaler.reformat(p, recipe.width, recipe.height, interpolation=EXACT_BICUBIC, threads=1) for p in pictures)
    if (rung := recipe.stamp) is not None:
        fitted = (stamp.stamped(picture, number, rung) for number, picture in enumerate(fitted))
    try:
        _write(recipe, path, fitted, pattern.sound() if recipe.source == PATTERN else source.sound(recipe))
    except av.FFmpegError as error:
        if isinstance(error, OSError):
            raise
        mend = "check that the source plays, and that the bit rate suits the size"
        raise InputError(f"cannot encode the media: {error.strerror}", mend, recipe.source) from None
    _index(recipe, path).write(folder)


def _write(recipe: Recipe, path: Path, pictures: Iterator[av.VideoFrame], sound: Iterator[NDArray[np.float32]]) -> None:
    rate = source.frame_rate(recipe)
    with av.open(f"file:{path}", "w", "mp4", container_options={"fflags": "+bitexact"}) as container:
        video = container.add_stream(ENCODERS[recipe.codec], rate, options=encoder_options(recipe))
        assert isinstance(video, av.VideoStream)
        coder = video.codec_context
        coder.width, coder.height, coder.pix_fmt = recipe.width, recipe.height, "yuv420p"
        coder.sample_aspect_ratio, coder.bit_rate = recipe.pixel_shape, round(recipe.bitrate_bps)
        audio = container.add_stream("aac", AUDIO_HZ, layout="stereo") if recipe.audio_bps else None
        if audio:
            audio.codec_context.bit_rate = round(recipe.audio_bps)
        samples = 0
        for number, picture in enumerate(pictures):
            picture.pts, picture.time_base, picture.pict_type = number, 1 / rate, PictureType.NONE
            picture.duration = 1
            if recipe.is_tagged and not number:
                tag_like(coder, picture)
            container.mux(video.encode(picture))
            while audio and samples < (number + 1) / rate * AUDIO_HZ:
                block = next(sound)
                if block.shape[1]:
                    frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(block), "fltp", "stereo")
                    frame.sample_rate, frame.pts, frame.time_base = AUDIO_HZ, samples, Fraction(1, AUDIO_HZ)
                    samples += block.shape[1]
                    container.mux(audio.encode(frame))
        container.mux(video.encode(None))
        if audio:
            container.mux(audio.encode(None))


def encoder_options(recipe: Recipe, live: bool = False) -> dict[str, str]:
    """One thread and no processor-specific choices, so that a recipe gives the same bytes everywhere."""
    settings: dict[str, object] = {
        "bframes": recipe.b_frames,
        "b-adapt": 0,
        "b-pyramid": 0,
        "open-gop": 0,
        "scenecut": 0,
        # A live encoder is told where its key pictures go.
        "keyint": 100_000 if live else recipe.keyframe_pictures,
        "min-keyint": 1 if live else recipe.keyframe_pictures,
        "vbv-maxrate": max(1, round(recipe.bitrate_bps / 1000)),
        "vbv-bufsize": max(1, round(recipe.bitrate_bps * recipe.vbv_s / 1000)),
    }
    name, own = _OWN_SETTINGS[recipe.codec]
    listed = ":".join(f"{key}={value}" for key, value in (settings | own).items())
    return {"preset": "veryfast", name: listed} | ({"tune": "zerolatency", "forced-idr": "1"} if live else {})


def master_pictures(recipe: Recipe) -> Iterator[av.VideoFrame]:
    """The source before any encoding. Raises InputError if the recipe is outdated."""
    if recipe.is_outdated:
        raise InputError(OUTDATED, "use the version that made the run, or make the run again", recipe.source)
    render = pattern.pictures if recipe.source == PATTERN else source.pictures
    return render(recipe.rendered)


def originals(recipe: Recipe) -> Iterator[av.VideoFrame]:
    """The master's picture for each of the clip's: at a lower frame rate, the one on screen when that is due."""
    ratio, taken = source.frame_rate(recipe.rendered) / source.frame_rate(recipe), 0
    for number, picture in enumerate(master_pictures(recipe)):
        if number == int(taken * ratio):
            taken += 1
            yield picture


def _index(recipe: Recipe, path: Path) -> Index:
    samples: dict[str, list[tuple[int, int]]] = {"video": [], "audio": []}
    configs, shown = {"video": "", "audio": ""}, []
    with av.open(f"file:{path}") as container:
        for stream in container.streams:
            configs[stream.type] = bytes(stream.codec_context.extradata or b"").hex()
        for packet in container.demux():
            # The audio encoder's priming frame comes before time 0.
            if packet.size and packet.pos is not None and (packet.pts or 0) >= 0:
                samples[packet.stream.type].append((packet.pos, packet.size))
                if packet.stream.type == "video":
                    shown.append(round((packet.pts or 0) * packet.time_base * source.frame_rate(recipe)))
    if not samples["video"]:
        raise InputError("the source is shorter than one picture", "give a longer video", recipe.source)
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return Index(recipe, digest, configs["video"], samples["video"], shown, configs["audio"], samples["audio"])
