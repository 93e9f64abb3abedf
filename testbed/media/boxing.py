"""A picture in a box of another size."""

import av
from av.video.reformatter import Interpolation
from PIL import Image

from testbed.media.converting import EXACT_BICUBIC

# The scaler's quick way to RGB is two levels too dark.
_TRUE_COLOURS = EXACT_BICUBIC | Interpolation.FULL_CHR_H_INT


def fitted(frame: av.VideoFrame, aspect: float, box: tuple[int, int]) -> Image.Image:
    """In the shape `aspect`, whatever that of its pixels, with black bars where the box has another."""
    width, height = max(1, min(box[0], round(box[1] * aspect))), max(1, min(box[1], round(box[0] / aspect)))
    pixels = frame.to_ndarray(width=width, height=height, format="rgb24", interpolation=_TRUE_COLOURS)
    image = Image.new("RGB", box)
    image.paste(Image.fromarray(pixels), ((box[0] - width) // 2, (box[1] - height) // 2))
    return image
