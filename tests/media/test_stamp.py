"""The stamp, through a coarse encoder and FFmpeg's scalers."""

import av
import numpy as np
import pytest

from testbed.engines.live.desktop.reader import StampReader
from testbed.media import stamp
from testbed.media.stamp import NUMBERS, Stamp


def picture(width, height, seed=1):
    data = np.random.default_rng(seed).integers(16, 236, (height * 3 // 2, width), np.uint8)
    return av.VideoFrame.from_ndarray(data, format="yuv420p")


def coded(frame):
    encoder = av.CodecContext.create("libx264", "w")
    encoder.width, encoder.height, encoder.pix_fmt, encoder.options = frame.width, frame.height, "yuv420p", {"qp": "42"}
    decoder = av.CodecContext.create("h264", "r")
    return next(
        shown for packet in [*encoder.encode(frame), *encoder.encode(), None] for shown in decoder.decode(packet)
    )


def draw(screen, frame, left, top, width, how="BILINEAR"):
    height = width * frame.height // frame.width
    screen[top : top + height, left : left + width] = frame.reformat(
        width, height, "rgb24", interpolation=how
    ).to_ndarray()[..., 1]
    return screen


@pytest.mark.parametrize("how", ["POINT", "BILINEAR", "LANCZOS"])
@pytest.mark.parametrize("size", [(128, 72), (426, 240), (1280, 720)])
def test_it_is_found_at_any_size_and_place(size, how):
    frame = coded(stamp.stamped(picture(*size), NUMBERS + 5461, 21))
    for width in (160, 250, 426, 700, 1000, 1400, 1880):
        screen = draw(np.zeros((1080, 1920), np.uint8), frame, 37, 11, width, how)
        assert list(stamp.find(screen).values()) == [Stamp(5461, 21)], width


def test_no_part_of_a_stamp_is_taken_for_another():
    source, draws = picture(256, 144), np.random.default_rng(2).integers((0, 0, 160), (NUMBERS, 20, 1200), (400, 3))
    for number, rung, width in draws.tolist():
        screen = draw(np.zeros((680, 1280), np.uint8), stamp.stamped(source, number, rung), 9, 0, width)
        assert list(stamp.find(screen[:60]).values()) == [(number, rung)], width


def test_noise_stripes_and_a_stamp_with_a_wrong_cell_are_none():
    stripes = np.tile(np.repeat([0, 255], 20), (100, 32)).astype(np.uint8)
    assert not stamp.find(stripes) and not stamp.find(picture(640, 360).to_ndarray())
    cells = stamp.stamped(picture(128, 72), 77, 3).to_ndarray()[0, 2::4]
    assert stamp.read(cells) == (77, 3)
    assert not any(stamp.read(np.where(np.arange(32) == wrong, 251 - cells, cells)) for wrong in range(32))


def test_it_is_found_among_stripes_of_its_own_cells_width():
    screen = np.tile(np.repeat([0, 255], 10), (400, 40)).astype(np.uint8)
    assert list(stamp.find(draw(screen, stamp.stamped(picture(320, 180), 3, 2), 100, 50, 320)).values()) == [(3, 2)]


def test_picture_scores_see_nothing_of_it():
    source = picture(426, 240)
    seen, wanted = stamp.without_stamp(stamp.stamped(source, 9, 1), source)
    assert np.array_equal(seen.to_ndarray(), wanted.to_ndarray()) and seen.height == 220


def test_the_reader_follows_a_picture_that_moves_and_leaves_its_old_self_behind():
    screen, source = np.zeros((720, 1280), np.uint8), picture(320, 180)
    reader, read = StampReader(screen), []
    for number, (left, top, width) in enumerate([(0, 0, 320)] * 2 + [(400, 300, 640)] * 3):
        draw(screen, stamp.stamped(source, number, 0), left, top, width)
        read += filter(None, (reader.look(number * 10 + step / 10) for step in range(5)))
    assert [found.number for found in read] == [0, 1, 2, 3, 4]
