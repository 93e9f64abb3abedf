"""The parsers of manifests and segments, with inputs to start from."""

import struct
from contextlib import suppress

from testbed.protocols import (
    MalformedError,
    dash,
    hls,
    presentation,
)


def manifest(data):
    with suppress(MalformedError):
        (hls if hls.is_playlist(data) else dash).parse(data, "http://198.18.0.1/a/b")
    with suppress(MalformedError):
        presentation.indexed_pieces(presentation.Locator("a", (0, 9)), data)


_MPD = b"""<MPD mediaPresentationDuration="PT9S"><BaseURL>x/</BaseURL><Period start="PT0S">
<AdaptationSet contentType="video" frameRate="30/1"><SegmentTemplate timescale="10" media="$Number%05d$-$Time$">
<SegmentTimeline><S t="0" d="20" r="-1"/></SegmentTimeline></SegmentTemplate><Representation id="a" bandwidth="9"/>
<Representation bandwidth="7" width="4"><SegmentList duration="2"><SegmentURL mediaRange="1-5"/></SegmentList>
</Representation><Representation><SegmentBase indexRange="0-9"/></Representation></AdaptationSet></Period></MPD>"""


TARGETS = {
    "manifest": (
        manifest,
        lambda: [
            _MPD,
            b'#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=9,RESOLUTION=4x4,CODECS="avc1",FRAME-RATE=2,AUDIO="a"\nv\n',
            b'#EXTM3U\n#EXT-X-MAP:URI="i",BYTERANGE="5@0"\n#EXTINF:2,\n#EXT-X-BYTERANGE:9@5\na\n#EXT-X-ENDLIST\n',
            struct.pack("!I4s8xI10xHIII", 44, b"sidx", 10, 1, 100, 20, 0),
        ],
    ),
}
