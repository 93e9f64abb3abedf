from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.protocols import MalformedError, dash, hls
from testbed.protocols.presentation import Locator, Representation, UnsupportedError, indexed_pieces

URL = "http://198.18.0.1/a/b"
MPD = """<MPD mediaPresentationDuration="PT5S"><BaseURL>m/</BaseURL><Period><AdaptationSet mimeType="video/mp4">
<SegmentTemplate timescale="10" media="$RepresentationID$-$Number%03d$-$Time$$$.m4s" initialization="$Bandwidth$.mp4"/>
<Representation id="v" bandwidth="9" frameRate="30000/1001" codecs="hvc1.1"><SegmentTemplate startNumber="7">
<SegmentTimeline><S t="0" d="20" r="-1"/></SegmentTimeline></SegmentTemplate></Representation>
</AdaptationSet></Period></MPD>"""
PLAYLIST = """#EXTM3U
#EXT-X-MAP:URI="all.mp4",BYTERANGE="10@0"
#EXTINF:2.5,
#EXT-X-BYTERANGE:100@10
all.mp4
#EXTINF:1,
#EXT-X-BYTERANGE:50
all.mp4
#EXT-X-ENDLIST
"""


# Segments of the lowest rung in each period, their seconds in all, and how the last one's address ends.
@pytest.mark.parametrize(
    ("name", "counts", "seconds", "last"),
    [
        ("multiperiod_number", [45, 30, 49], 248, "_2500000bps.mp4"),
        ("multiperiod_number_timeline", [5, 5, 5], 28.8, ".m4s"),
        ("multiperiod_time_timeline", None, 146.248, ".dash"),
        ("segmentlist_ranges", [3], 22.959, "/a/360p_speciment_dashinit.mp4"),
        ("segmentlist_timeline", [3], 49.598, "https://foobar.com/fie.2.m4v"),
        ("template_number", [2], 12, "/a/V300/2.m4s"),
        ("template_time_timeline", [2], 12, "/a/V300/360000.m4s"),
    ],
)
def test_the_public_manifests_give_their_segments(data, name, counts, seconds, last):
    rungs = [period.video[0] for period in dash.parse((data / f"mpd/{name}.mpd").read_bytes(), URL)]
    assert counts in (None, [len(rung.pieces) for rung in rungs]) and rungs[-1].pieces[-1].locator.url.endswith(last)
    assert sum(piece.duration_s for rung in rungs for piece in rung.pieces) == pytest.approx(seconds, rel=0.002)


def test_the_other_two_give_an_index_and_a_refusal(data):
    [period] = dash.parse((data / "mpd/segmentbase_youtube.mpd").read_bytes(), URL)
    assert period.video[-1].index == ("http://198.18.0.1/a/motion-20120802-89.mp4", (674, 981)) and period.audio
    with pytest.raises(UnsupportedError, match="live streaming"):
        dash.parse((data / "mpd/dynamic_low_latency.mpd").read_bytes(), URL)
    assert len(list((data / "mpd").iterdir())) == 9


def test_a_template_inherits_and_an_open_repeat_ends_with_the_period():
    [rung] = dash.parse(MPD.encode(), URL)[0].video
    assert [(p.locator.url[20:], p.duration_s) for p in rung.pieces] == [
        ("m/v-007-0$.m4s", 2),
        ("m/v-008-20$.m4s", 2),
        ("m/v-009-40$.m4s", 1),
    ]
    assert (rung.initialization.url[20:], round(rung.fps, 2), rung.codec) == ("m/9.mp4", 29.97, "h265")


def test_a_byte_range_without_an_offset_follows_the_last():
    rung = hls.with_pieces(Representation("a", 1), PLAYLIST.encode(), URL)
    assert [rung.initialization.span, *(piece.locator.span for piece in rung.pieces)] == [(0, 9), (10, 109), (110, 159)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (MPD.replace("<SegmentTemplate t", "<ContentProtection/><SegmentTemplate t"), "encryption"),
        (MPD.replace("<Period", '<Period xmlns:x="http://www.w3.org/1999/xlink" x:href="a"'), "remote elements"),
        (MPD.replace("$Time$", "$SubNumber$"), r"\$SubNumber\$"),
        (MPD.replace("video/", "audio/"), "without video"),
        ('<!DOCTYPE a [<!ENTITY b "c">]>' + MPD, "DTDForbidden"),
        (MPD.replace("PT5S", "P999999D"), "more than 500000"),
        (PLAYLIST.replace("#EXT-X-ENDLIST", ""), "live streaming"),
        (PLAYLIST.replace("#EXTINF:1", '#EXT-X-KEY:METHOD=AES-128,URI="k"\n#EXTINF:1'), "encryption"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(text, cause):
    with pytest.raises(MalformedError, match=cause):
        (hls if hls.is_playlist(text.encode()) else dash).parse(text.encode(), URL)


@given(
    st.sampled_from([(dash, MPD), (hls, PLAYLIST)]),
    st.dictionaries(st.integers(0, 450), st.sampled_from(list('0-.9e$"x:@['))),
    st.binary(max_size=60),
)
def test_a_damaged_manifest_or_index_gives_only_the_parsers_own_error(form, changes, box):
    with suppress(MalformedError):
        assert form[0].parse("".join(changes.get(at, sign) for at, sign in enumerate(form[1])).encode(), URL)
    with suppress(MalformedError):
        assert indexed_pieces(Locator(URL), box[:4] + b"sidx" + box[4:]) is not None
