"""The parsers of manifests and segments, with inputs to start from."""

import struct
from contextlib import suppress
from pathlib import Path

from testbed.protocols import MalformedError, dash, hls, indexes
from testbed.protocols.presentation import Content, Form, Locator
from testbed.streaming.http.track import Answer, MissingError
from testbed.streaming.player.session import RefusedError
from tests.streaming.packages import Disk, play


def manifest(data):
    with suppress(MalformedError):
        (hls if hls.is_playlist(data) else dash).parse(data, "http://198.18.0.1/a/b?c=d")
    with suppress(MalformedError):
        indexes.sidx_pieces(data, "a", 0)
    with suppress(MalformedError):
        indexes.cue_pieces(data, data[32:], Locator("a", (0, 9)))


def package(data):
    """The player over a server that has the parts of `data`: a manifest, a list or an index, and a segment."""
    parts = [*data.split(b"~~"), b"", b""]

    class Parts(Disk):
        async def fetch(self, track, locator):
            self.asked.append((track, locator))
            self.now_s += 0.1
            if len(self.asked) > 40 or locator.url.endswith("4"):
                raise RefusedError("no more", "http_error") if len(self.asked) > 40 else MissingError("no more")
            first, last = locator.span or (0, len(data))
            return Answer(
                part := parts[{"manifest": 0, "index": 1}.get(track, 2)][first : last + 1], locator.url, len(part)
            )

        async def sleep(self, seconds):
            # A run ends at its duration, however long the film says that it is.
            self.now_s += min(seconds, 10)

        async def probe(self, data, duration_s):
            kind = (len(data) + len(self.asked) * parts[2].count(b"?")) % 5
            return kind and Content(
                Form(4, 4, 9, "h264" * (kind > 1)), [0, 1, 0, 0.5, duration_s][kind], 9, 9, self.now_s
            )

    played = play(Path("m"), disk=Parts, **[{}, {"rung": "90p"}, {"rung": "9kbit"}][len(data) % 3])
    assert all(segment.duration_s > 0 for segment in played.segments)


_MPD = b"""<MPD mediaPresentationDuration="PT9S"><BaseURL>x/</BaseURL><Period start="PT0S">
<AdaptationSet contentType="video" frameRate="30/1"><SegmentTemplate timescale="10" media="$Number%05d$-$Time$">
<SegmentTimeline><S t="0" d="20" r="-1"/></SegmentTimeline></SegmentTemplate><Representation id="a" bandwidth="9"/>
<Representation bandwidth="7" width="4"><SegmentList duration="2"><SegmentURL mediaRange="1-5"/></SegmentList>
</Representation><Representation><SegmentBase indexRange="0-55"/></Representation></AdaptationSet>
</Period></MPD>"""
_SETS = b"""<MPD><Period duration="P0Y0DT4,5S"><SegmentTemplate duration="1" endNumber="5" media="$Number%x$"/>
<AdaptationSet codecs="hvc1" selectionPriority="2"><Role value="main"/><EssentialProperty schemeIdUri="urlparam">
<UrlQueryInfo useMPDUrlQuery="true" queryTemplate="$query:c$"/></EssentialProperty><Representation height="4"/>
</AdaptationSet><AdaptationSet codecs="mp4a"><Representation/></AdaptationSet></Period><Period start="PT5S">
<AdaptationSet width="4"><Representation><BaseURL>v</BaseURL></Representation></AdaptationSet></Period></MPD>"""
_VARIANTS = b"""#EXTM3U\n#EXT-X-DEFINE:NAME="n",VALUE="v"\n#EXT-X-START:TIME-OFFSET=1
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",DEFAULT=YES,URI="s"\n#EXT-X-STREAM-INF:BANDWIDTH=5\nw
#EXT-X-STREAM-INF:BANDWIDTH=9,RESOLUTION=4x4,CODECS="avc1",FRAME-RATE=2,AUDIO="a"\n{$n}\n"""
_SEGMENTS = b"""#EXTM3U\n#EXT-X-MEDIA-SEQUENCE:3\n#EXT-X-MAP:URI="i",BYTERANGE="5@0"\n#EXTINF:2,
#EXT-X-BYTERANGE:9@5\na\n#EXT-X-GAP\n#EXTINF:1,\nb\n#EXT-X-KEY:METHOD=AES-128,URI="k",IV=0x1\n#EXTINF:0,\nc\n#EXT-X-ENDLIST\n"""
_LIVE_MPD = b"""<MPD type="dynamic" availabilityStartTime="1970-01-01T00:00:00Z" minimumUpdatePeriod="PT2S"
timeShiftBufferDepth="PT9S" suggestedPresentationDelay="PT3S"><ServiceDescription><Latency target="1500"/>
</ServiceDescription><Period id="p" start="PT0S"><AdaptationSet contentType="video"><Representation bandwidth="9">
<SegmentTemplate duration="2" startNumber="5" availabilityTimeOffset="1.5" media="$Number$5"/></Representation>
</AdaptationSet><AdaptationSet contentType="audio"><SegmentTemplate media="$Time$5"><SegmentTimeline>
<S t="0" d="2" r="-1"/></SegmentTimeline></SegmentTemplate><Representation/></AdaptationSet></Period></MPD>"""
_LIVE_SEGMENTS = b"""#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-SERVER-CONTROL:HOLD-BACK=6,PART-HOLD-BACK=1
#EXT-X-PART-INF:PART-TARGET=0.4\n#EXT-X-MEDIA-SEQUENCE:7\n#EXT-X-PROGRAM-DATE-TIME:1969-12-31T23:59:56Z
#EXTINF:2,\na\n#EXT-X-DISCONTINUITY\n#EXTINF:2,\nb\n#EXT-X-PART:DURATION=0.4,URI="p"\n"""
_SIDX = struct.pack("!I4s8xI10xH6I", 56, b"sidx", 10, 2, 100, 20, 0, 1 << 31 | 56, 20, 0)
_WEBM = bytes.fromhex(
    "1a45dfa380 18538067ff 1549a9668e 2ad7b1830f4240 44898445bb8000 ec8100 1c53bb6b8a bb88b38100b783f18120"
)

TARGETS = {
    "manifest": (manifest, lambda: [_MPD, _SETS, _VARIANTS, _SEGMENTS, _LIVE_MPD, _LIVE_SEGMENTS, _SIDX, _WEBM]),
    "package": (
        package,
        lambda: [
            b"~~".join([*parts, b"0123456789abcde?"])
            for parts in (
                (_MPD, _SIDX),
                (_SETS, _SIDX + bytes(100) + _SIDX),
                (_VARIANTS, _SEGMENTS),
                (_LIVE_MPD, _SIDX),
                (_VARIANTS, _LIVE_SEGMENTS),
            )
        ],
    ),
}
