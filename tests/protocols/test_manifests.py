import re
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.protocols import MalformedError, dash, hls
from testbed.protocols.indexes import sidx_pieces
from testbed.protocols.presentation import FILE_END, Representation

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
    periods = dash.parse((data / f"mpd/{name}.mpd").read_bytes(), URL)
    rungs = [period.video[0] for period in periods]
    assert counts in (None, [len(rung.pieces) for rung in rungs]) and rungs[-1].pieces[-1].locator.url.endswith(last)
    assert sum(min(p.length_s, p.video[0].pieces[-1].end_s) for p in periods) == pytest.approx(seconds, rel=0.002)


def test_one_with_a_single_file_gives_its_index(data):
    [period] = dash.parse((data / "mpd/segmentbase_youtube.mpd").read_bytes(), URL)
    assert period.video[-1].index == ("http://198.18.0.1/a/motion-20120802-89.mp4", (674, 981))
    assert period.video[-1].sound
    assert len(list((data / "mpd").iterdir())) == 9


def test_a_template_inherits_and_an_open_repeat_ends_with_the_period():
    [rung] = dash.parse(MPD.encode(), URL)[0].video
    assert [(p.locator.url[20:], p.duration_s) for p in rung.pieces] == [
        ("m/v-007-0$.m4s", 2),
        ("m/v-008-20$.m4s", 2),
        ("m/v-009-40$.m4s", 2),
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
        (MPD.replace("video/", "audio/").replace("hvc1", "mp4a"), "without video"),
        (MPD.replace("<SegmentTemplate t", '<EssentialProperty schemeIdUri="urn:new"/><SegmentTemplate t'), "urn:new"),
        ('<!DOCTYPE a [<!ENTITY b "c">]>' + MPD, "DTDForbidden"),
        (MPD.replace("PT5S", "P999999D"), "more than 500000"),
        (MPD.replace("<MPD", '<MPD type="dynamic"'), "no availabilityStartTime"),
        (PLAYLIST.replace("#EXTINF:1", '#EXT-X-KEY:METHOD=SAMPLE-AES,URI="k"\n#EXTINF:1'), "encryption"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(text, cause):
    with pytest.raises(MalformedError, match=cause):
        (hls if hls.is_playlist(text.encode()) else dash).parse(text.encode(), URL)


def group(*rungs, inside="", **told):
    """Each rung is its id, height and codec."""
    told = "".join(f' {name}="{value}"' for name, value in ({"mimeType": "video/mp4"} | told).items())
    form = '<Representation id="{0}" bandwidth="{1}000" height="{1}" codecs="{2}"/>'
    return f"<AdaptationSet{told}>{inside}{''.join(form.format(*rung.split()) for rung in rungs)}</AdaptationSet>"


def period_of(*groups):
    template = '<SegmentTemplate duration="2" media="$RepresentationID$/$Number$"/>'
    return dash.parse(f'<MPD><Period duration="PT4S">{template}{"".join(groups)}</Period></MPD>'.encode(), URL)[0]


def prop(scheme, value=1, kind="Essential"):
    return f'<{kind}Property schemeIdUri="{scheme}" value="{value}"/>'


@pytest.mark.parametrize(
    ("other", "ladder", "passed_over"),
    [
        (group("x 180 avc1", inside=prop("urn:mpeg:mpegB:cicp:ColourPrimaries")), "axb", ""),
        (group("x 180 avc3", inside=prop("urn:new", kind="Supplemental")), "axb", ""),
        (group("x 720 hvc1"), "abx", ""),
        (group("x 360 hvc1", "y 720 hvc1"), "ab", "a second ladder, in h265"),
        (group("x 360 vp09", selectionPriority=2), "x", "a second ladder, in h264"),
        (group("x 360 avc1", inside=prop("urn:mpeg:mpegB:cicp:TransferCharacteristics", 16)), "ab", "second ladder"),
        (group("x 45 avc1", inside=prop("http://dashif.org/guidelines/trickmode")), "ab", "trick play"),
        (group("x 45 avc1", inside='<Role value="sign"/>'), "ab", "another role"),
        (group("x 720 avc1", inside="<ContentProtection/>"), "ab", "encryption"),
        (group("x 720 avc1", inside=prop("urn:new")), "ab", "urn:new"),
        (group("x 45 jpeg", mimeType="image/jpeg"), "ab", "thumbnails"),
        (group("x 0 stpp", mimeType="application/mp4"), "ab", "subtitles"),
    ],
)
def test_the_ladder_is_all_the_video_that_shows_the_same(other, ladder, passed_over):
    period = period_of(group("b 360 avc1", "a 90 avc1"), other)
    assert "".join(rung.id for rung in period.video) == ladder
    assert [passed_over in name for name in period.passed_over] == [True] * bool(passed_over)


def test_the_sound_is_the_least_of_the_main_set():
    described = group("d 1 mp4a", inside='<Role value="description"/>', mimeType="audio/mp4")
    period = period_of(described, group("s 9 mp4a", "t 5 mp4a"), group("a 90 avc1"))
    assert period.video[0].sound.id == "t" and period.passed_over == ("other sound tracks",)


@pytest.mark.parametrize(
    ("inside", "names"),
    [
        ('<SegmentTemplate duration="1" startNumber="0" endNumber="1" media="$Number%d$"/>', ["0", "1"]),
        ('<SegmentTemplate duration="2.5" startNumber="15" media="$Number%02x$?a=1&b"/>', ["0f?a=1&b", "10?a=1&b"]),
        ('<BaseURL>http://cdn/</BaseURL><BaseURL>c\\</BaseURL><SegmentTemplate media="1"/>', ["c/1"]),
        ('<SegmentList><SegmentURL media="x"/><SegmentURL media="y"/></SegmentList>', ["x", "y"]),
        ('<SegmentTemplate media="$Time$">{}<S t="900" d="3" r="4"/>{}</SegmentTemplate>', ["900", "903"]),
        ('<SegmentTemplate media="$Number$" presentationTimeOffset="5">{}<S d="2" r="9"/>{}</SegmentTemplate>', "345"),
        ('<SegmentTemplate media="$Number$">{}<S d="1" r="-1"/><S t="2" n="8" d="9"/>{}</SegmentTemplate>', "128"),
        (
            '<EssentialProperty schemeIdUri="urn:mpeg:dash:urlparam:2014"><UrlQueryInfo queryString="k=v"/>'
            '</EssentialProperty><SegmentTemplate duration="4" media="1"/>',
            ["1?k=v"],
        ),
    ],
)
def test_segments_are_addressed_as_the_standard_says(inside, names):
    inside = inside.format("<SegmentTimeline>", "</SegmentTimeline>")
    text = f'<MPD mediaPresentationDuration="PT4S"><Period>{group("a 90 avc1", inside=inside)}</Period></MPD>'
    assert [piece.locator.url[20:] for piece in dash.parse(text.encode(), URL)[0].video[0].pieces] == list(names)


def test_a_range_may_be_open():
    [rung] = period_of(group("a 90 avc1", inside='<SegmentList><SegmentURL mediaRange="9-"/></SegmentList>')).video
    assert rung.pieces[0].locator.span == (9, FILE_END)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_manifest_is_the_same_however_it_was_saved(encoding):
    text = re.sub("<(/?)", r"<\1d:", MPD).replace("<d:MPD", '<d:MPD xmlns:d="urn:mpeg:dash:schema:mpd:2011"')
    text = f'\r\n<?xml version="1.0" encoding="{encoding[:6].strip("-")}"?>' + text.replace("PT5S", "P0Y0M0DT0H0M5.0S")
    assert dash.parse(text.encode(encoding), URL) == dash.parse(MPD.encode(), URL)


@given(
    st.sampled_from([(dash, MPD), (hls, PLAYLIST)]),
    st.dictionaries(st.integers(0, 450), st.sampled_from(list('0-.9e$"x:@['))),
    st.binary(max_size=60),
)
def test_a_damaged_manifest_or_index_gives_only_the_parsers_own_error(form, changes, box):
    with suppress(MalformedError):
        assert form[0].parse("".join(changes.get(at, sign) for at, sign in enumerate(form[1])).encode(), URL)
    with suppress(MalformedError):
        assert sidx_pieces(box[:4] + b"sidx" + box[4:], URL, 0) is not None
