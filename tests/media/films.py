"""Small videos as devices and tools write them, and what the `ffmpeg` program sees in them."""

import struct
import subprocess
from pathlib import Path

import av
import numpy as np

from testbed.media import cache
from testbed.media.encoding import master_pictures
from testbed.scenario.media import Media
from tests.support import need

LOSSLESS = "-c:v", "libx264", "-preset", "ultrafast", "-qp", "0"
B_FRAMES = "-c:v", "libx264", "-preset", "veryfast", "-qp", "1", "-x264-params", "bframes=3:b-adapt=0:scenecut=0"


def ffmpeg(*words):
    need("ffmpeg")
    done = subprocess.run(["ffmpeg", "-y", "-nostdin", "-hide_banner", *map(str, words)], capture_output=True)
    assert not done.returncode, done.stderr.decode()
    return done


def made(path, graph, *words):
    ffmpeg("-f", "lavfi", "-i", graph, *words, path)
    return path


def scene(rate=30, length_s=0.4, size="96x64"):
    return f"testsrc2=s={size}:r={rate}:d={length_s}"


def counter(rate, length_s=1, first=0):
    """Each picture's grey level tells its number."""
    return f"color=s=32x32:r={rate}:d={length_s},geq=lum='20+(N+{first})*3':cb=128:cr=128"


def number_of(luma):
    return round((int(luma[len(luma) // 2, luma.shape[1] // 2]) - 20) / 3)


def lumas_by_ffmpeg(path, filters, width, height):
    data = ffmpeg("-i", path, "-vf", filters, "-vsync", "0", "-pix_fmt", "yuv420p", "-f", "rawvideo", "-").stdout
    return np.frombuffer(data, np.uint8).reshape(-1, height * 3 // 2, width)[:, :height].astype(int)


def recipe_of(path, duration_s=60, **media):
    return cache.recipe_for(Media.model_validate({"source": str(path), "size": "32x32", **media}), duration_s)


def streamed(path, **media):
    """What `media.source` gives the encoder."""
    return list(master_pictures(recipe_of(path, **media)))


def luma(frame):
    return frame.to_ndarray()[: frame.height].astype(int)


def numbers(path, fps):
    return [number_of(luma(frame)) for frame in streamed(path, fps=str(fps))]


def rgb_of(frame):
    return frame.to_ndarray(format="rgb24")[frame.height // 2, frame.width // 2].tolist()


def turned(path, degrees, mirrored=False):
    """A copy with a display matrix."""
    target = path.with_name(f"{path.stem}-{degrees}-{mirrored}.mov")
    with av.open(path) as source, av.open(target, "w") as copy:
        stream = copy.add_stream_from_template(source.streams.video[0])
        stream.set_display_rotation(degrees, mirrored)
        for packet in source.demux(video=0):
            packet.stream = stream
            if packet.size:
                copy.mux(packet)
    return target


def with_clean_aperture(path: Path, width, height, right=0, down=0):
    """Of H.264 in an MP4 whose index comes last. The aperture's centre is `right` of and `down` from the picture's."""
    data, box = (
        bytearray(path.read_bytes()),
        struct.pack(">I4s8i", 40, b"clap", width, 1, height, 1, right, 1, down, 1),
    )
    at = data.rindex(b"moov")
    for name in (b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd", b"avc1"):
        at = data.index(name, at)
        struct.pack_into(">I", data, at - 4, size := struct.unpack_from(">I", data, at - 4)[0] + len(box))
    end = at - 4 + size - len(box)
    path.write_bytes(data[:end] + box + data[end:])
    return path
