"""Which segment a presented frame came from, on notes as fragments.js makes them."""

import math

import pytest

from testbed.results.events import Segment
from testbed.streaming.watching.loaded import Loaded

LARGE, SMALL = (640, 360), (160, 90)


class Buffer:
    def __init__(self):
        self.loaded = Loaded()
        self._rungs = {}

    def append(self, media_s, length_s, kbps, form=1, size=LARGE, **more):
        said = {"kind": "fragment", "mediaS": media_s, "durationS": length_s, "bytes": round(kbps * 125 * length_s)}
        said |= {"pictures": round(25 * length_s), "width": size[0], "height": size[1], "codecs": "avc1", "form": form}
        self._note(said | {"keyframesS": [media_s]} | more)

    def remove(self, start_s, end_s):
        self._note({"kind": "removed", "startS": start_s, "endS": end_s})

    def play(self, start_s, end_s, size=LARGE):
        """The distinct segments of the frames in this span, in order."""
        frames = range(round(25 * start_s), round(25 * end_s))
        return list(dict.fromkeys(self.loaded.presented(frame / 25, size) for frame in frames))

    def rates(self, start_s, end_s, size=LARGE):
        return [segment and segment.bitrate_kbps for segment in self.play(start_s, end_s, size)]

    def _note(self, said):
        self.loaded.note(said, lambda form, _: self._rungs.setdefault(form, len(self._rungs)), 100.0)


@pytest.fixture
def buffer():
    return Buffer()


def test_a_size_that_changes_without_an_init_segment_is_another_rendition(buffer):
    buffer.append(0, 2, 600)
    buffer.append(2, 2, 60)
    assert buffer.play(0, 2) == [Segment(0, 0, 2, 0, 600, 640, 360, 25, "h264")]
    assert buffer.play(2, 4, SMALL) == [Segment(0, 2, 2, 1, 60, 160, 90, 25, "h264")]


def test_a_change_to_webm_has_its_own_codec_and_bit_rate(buffer):
    buffer.append(0, 2, 600)
    buffer.append(2, 2, 200, form=2, codecs="vp9")
    assert [(s.codec, s.bitrate_kbps, s.rung) for s in buffer.play(0, 4)] == [("h264", 600, 0), ("vp9", 200, 1)]


def test_frames_that_no_fragment_covers_are_unknown(buffer):
    buffer.append(2, 2, 600)
    assert buffer.rates(0, 1) == buffer.rates(5, 6) == [None]


def test_a_segment_fetched_again_shows_from_its_next_keyframe(buffer):
    buffer.append(0, 4, 100)
    buffer.play(0, 0.36)
    buffer.append(0, 4, 900, form=2, keyframesS=[0, 1, 2, 3])
    assert buffer.rates(0.36, 1) == [100]
    assert buffer.rates(1, 4) == [900]


def test_a_keyframe_that_the_decoder_has_passed_is_missed(buffer):
    buffer.append(0, 2, 100)
    buffer.append(2, 2, 110)
    buffer.play(0, 1.92)
    buffer.append(2, 2, 900, form=2)
    buffer.append(4, 2, 910, form=2)
    assert buffer.rates(1.92, 6) == [100, 110, 910]


def test_a_segment_that_is_replaced_well_before_it_plays_never_shows(buffer):
    buffer.append(0, 2, 100)
    buffer.append(2, 2, 110)
    buffer.play(0, 1)
    buffer.append(2, 2, 900, form=2)
    assert buffer.rates(1, 4) == [100, 900]


@pytest.mark.parametrize(("size", "kbps"), [(SMALL, 100), (LARGE, 900)])
def test_between_two_sizes_the_frame_tells_which_shows(buffer, size, kbps):
    buffer.append(0, 4, 100, size=SMALL)
    buffer.play(0, 0.8, SMALL)
    buffer.append(0, 4, 900, form=2, keyframesS=[0, 1, 2, 3])
    assert buffer.rates(1, 3, size) == [kbps]


def test_after_a_seek_the_new_media_shows_at_once(buffer):
    buffer.append(0, 4, 100)
    buffer.play(0, 1)
    buffer.append(0, 4, 900, form=2)
    buffer.loaded.flush()
    assert buffer.rates(1, 4) == [900]


def test_a_shorter_segment_replaces_only_its_own_span(buffer):
    buffer.append(0, 6, 100, keyframesS=[0, 2, 4])
    buffer.append(2, 2, 900, form=2)
    assert [buffer.rates(start_s, start_s + 2) for start_s in (0, 2, 4)] == [[100], [900], [100]]


def test_of_removed_media_only_what_was_decoded_still_shows(buffer):
    buffer.append(0, 6, 100)
    buffer.play(0, 1)
    buffer.remove(0, None)
    assert buffer.rates(1, 1.2) == [100]
    assert buffer.rates(3, 4) == [None]


def test_a_removal_reaches_to_the_next_keyframe(buffer):
    buffer.append(0, 6, 100, keyframesS=[0, 3])
    buffer.remove(0, 1)
    assert buffer.rates(2, 2.5) == [None]
    assert buffer.rates(3, 6) == [100]


def test_what_lies_outside_the_append_window_replaces_nothing(buffer):
    buffer.append(0, 2, 100)
    buffer.append(1, 2, 900, form=2, windowS=[2, None])
    assert buffer.rates(0, 2) == [100]
    assert buffer.rates(2, 3) == [900]


def test_chunks_are_joined_to_about_a_second(buffer):
    for number, kbps in enumerate([1000, 100, 100, 100, 200, 700]):
        buffer.append(number / 5, 0.2, kbps)
    assert [(s.duration_s, s.bitrate_kbps) for s in buffer.play(0, 1.2)] == [(1, 300), (0.2, 700)]


def test_no_chunk_is_joined_to_one_that_has_begun_to_show(buffer):
    buffer.append(0, 0.2, 1000)
    buffer.play(0, 0.08)
    buffer.append(0.2, 0.2, 100)
    assert buffer.rates(0.08, 0.4) == [1000, 100]


def test_a_reported_segment_has_frames_a_little_outside_its_stated_time(buffer):
    low = Segment(0, 0, 2, 0, 100, *SMALL, 25, "h264")
    high = Segment(0, 2, 2, 1, 900, *LARGE, 25, "h264")
    buffer.loaded.add(low)
    buffer.loaded.add(high)
    assert buffer.play(0, 2.4, SMALL) == [low]
    assert buffer.play(2.4, 4.4) == [high]


def test_the_time_of_capture_is_kept_on_the_runs_clock(buffer):
    buffer.append(0, 2, 100, zeroAt=97.5)
    buffer.append(2, 2, 100, zeroAt=None)
    buffer.append(4, 2, 100, zeroAt=99.5)
    zeros_s = []
    for media_s in (1, 3, 5):
        buffer.loaded.presented(media_s, (0, 0))
        zeros_s.append(buffer.loaded.zero_s)
    assert zeros_s == [-2.5, -2.5, -0.5]


def test_a_flood_of_fragments_does_not_push_out_what_is_about_to_play(buffer):
    for number in range(6000):
        buffer.append(number, 1, 100)
    assert buffer.rates(0, 1) == [100]
    assert buffer.rates(5999, 6000) == [None]


def test_a_time_that_is_no_number_is_refused(buffer):
    with pytest.raises(ValueError, match="finite"):
        buffer.append(math.nan, 1, 100)
