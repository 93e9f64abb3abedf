"""The best rendition that a page was offered, from the manifests that it fetched."""

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from statistics import fmean

from testbed.protocols import MalformedError, dash, hls
from testbed.protocols.presentation import Representation
from testbed.results.events import Offer, Segment

# A page may fetch manifests without end, as a feed of short videos does.
_MOST_MANIFESTS = 100


class Offered:
    """Each manifest is read once. A live one is fetched again and again, but keeps its renditions."""

    def __init__(self) -> None:
        self._ladders: dict[str, Sequence[Representation]] = {}

    def wants(self, url: str) -> bool:
        return _name(url) not in self._ladders and len(self._ladders) < _MOST_MANIFESTS

    def read(self, url: str, data: bytes, now_unix_s: float) -> None:
        """A media playlist states no bandwidth, and so adds no rendition."""
        self._ladders[_name(url)] = ()
        with suppress(MalformedError):
            periods = hls.parse(data, url) if hls.is_playlist(data) else dash.parse(data, url, now_unix_s)
            fullest = max((period.video for period in periods), key=len)
            self._ladders[_name(url)] = [rendition for rendition in fullest if rendition.bandwidth_bps]

    def best(self, time_s: float, played: Sequence[Segment]) -> Offer | None:
        """The top rendition of the manifest that most of `played` came from, numbered as those segments are."""
        sizes = Counter((segment.width, segment.height) for segment in played)

        def segments_from(ladder: Sequence[Representation]) -> int:
            return sum(sizes[size] for size in {(rendition.width, rendition.height) for rendition in ladder})

        ladder = max(filter(None, self._ladders.values()), key=segments_from, default=None)
        if not ladder:
            return None
        top = ladder[-1]
        rung = max((segment.rung for segment in played), default=-1)
        if _rendition_of([segment for segment in played if segment.rung == rung], ladder) is not top:
            rung += 1
        return Offer(time_s, rung, top.bandwidth_bps / 1000, *top.form)


def _rendition_of(segments: Sequence[Segment], ladder: Sequence[Representation]) -> Representation | None:
    """Of the renditions that could have these segments' size, the one nearest to them in bit rate."""
    if not segments:
        return None
    sizes = ((segments[0].width, segments[0].height), (0, 0))
    fitting = [rendition for rendition in ladder if (rendition.width, rendition.height) in sizes]
    rate_bps = max(1.0, 1000 * fmean(segment.bitrate_kbps for segment in segments))
    return min(fitting, key=lambda rendition: abs(math.log(rendition.bandwidth_bps / rate_bps)), default=None)


def _name(url: str) -> str:
    return url.partition("?")[0]
