"""A live programme's manifests: for DASH, by DASH-IF's rules for low latency; for HLS, by RFC 8216bis."""

import math
from datetime import UTC, datetime

from testbed.streaming.live.programme import CATCH_UP, JUMP_AFTER_S, Programme, Track

TIME_PATH = "time"
# Parts are listed for so many segments from the end.
_IN_PARTS = 3
_SEGMENTS_TO_UPDATE = 3


def date(unix_s: float) -> str:
    return datetime.fromtimestamp(unix_s + 0.0005, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def mpd(programme: Programme, epoch_s: float, address: str) -> str:
    """`address` is the origin's own. Segments are found by the clock, so it never changes.

    Players are still told to reload it, as most origins do, since only then do some see that they have left the window.
    """
    p, began = programme, date(epoch_s - programme.head_s)
    early = service = ""
    if p.low_latency:
        early = f' availabilityTimeOffset="{float(p.segment_s - p.part_s):.6g}" availabilityTimeComplete="false"'
        service = (
            f'<ServiceDescription id="0"><Latency target="{p.latency_s * 1000:.0f}" '
            f'max="{(p.latency_s + JUMP_AFTER_S) * 1000:.0f}"/>'
            f'<PlaybackRate min="{2 - CATCH_UP:g}" max="{CATCH_UP:g}"/></ServiceDescription>\n'
        )
    template = (
        f'<SegmentTemplate timescale="{p.segment_s.denominator * 1000}" duration="{p.segment_s.numerator * 1000}" '
        f'startNumber="0" initialization="$RepresentationID$-init.m4s" media="$RepresentationID$-$Number$.m4s"{early}/>'
    )
    sets = (
        f'<AdaptationSet id="{number}" contentType="{kind}" mimeType="{kind}/mp4" segmentAlignment="true" '
        f'startWithSAP="1">\n{template}\n{"".join(map(_representation, tracks))}</AdaptationSet>\n'
        for number, (kind, tracks) in enumerate((("video", p.video), ("audio", [p.sound] if p.sound else [])))
        if tracks
    )
    return (
        '<?xml version="1.0" encoding="utf-8"?>\n'
        '<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" profiles="urn:mpeg:dash:profile:isoff-live:2011" type="dynamic" '
        f'availabilityStartTime="{began}" publishTime="{began}" minBufferTime="PT{float(p.part_s):.3f}S" '
        f'timeShiftBufferDepth="PT{float(p.window * p.segment_s):.3f}S" '
        f'minimumUpdatePeriod="PT{float(_SEGMENTS_TO_UPDATE * p.segment_s):.3f}S" '
        f'maxSegmentDuration="PT{float(p.segment_s):.3f}S" suggestedPresentationDelay="PT{p.latency_s:.3f}S">\n'
        f'{service}<Period id="0" start="PT0S">\n{"".join(sets)}</Period>\n'
        f'<UTCTiming schemeIdUri="urn:mpeg:dash:utc:http-xsdate:2014" value="{address}/{TIME_PATH}"/>\n</MPD>\n'
    )


def _representation(track: Track) -> str:
    told = f'audioSamplingRate="{track.timescale}"'
    if form := track.form:
        told = f'width="{form.width}" height="{form.height}" frameRate="{1 / track.spacing_s}"'
    return f'<Representation id="{track.name}" codecs="{track.codecs}" bandwidth="{track.bitrate_bps:.0f}" {told}/>\n'


def multivariant(programme: Programme) -> str:
    lines, sound = ["#EXTM3U", "#EXT-X-VERSION:6", "#EXT-X-INDEPENDENT-SEGMENTS"], programme.sound
    if sound:
        lines += [f'#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="sound",DEFAULT=YES,CHANNELS="2",URI="{sound.name}.m3u8"']
    for track in programme.video:
        assert track.form
        both = [track, sound] if sound else [track]
        told = (
            f"BANDWIDTH={sum(one.bitrate_bps for one in both):.0f},RESOLUTION={track.form.width}x{track.form.height},"
            f'FRAME-RATE={track.form.fps:.3f},CODECS="{",".join(one.codecs for one in both)}",CLOSED-CAPTIONS=NONE'
        )
        lines += [f"#EXT-X-STREAM-INF:{told}" + ',AUDIO="a"' * bool(sound), f"{track.name}.m3u8"]
    return "\n".join([*lines, ""])


def playlist(programme: Programme, track: Track, made: int, epoch_s: float) -> str:
    """Once so many parts have been `made`."""
    p, name = programme, track.name
    whole, begun = divmod(made, p.parts)
    first = max(0, whole - p.window)

    def length(part: int, parts: int) -> str:
        return f"{p.start_s(track, part + parts) - p.start_s(track, part):.5f}"

    lines = ["#EXTM3U", "#EXT-X-VERSION:6", f"#EXT-X-TARGETDURATION:{max(1, round(p.segment_s + 0.04))}"]
    if p.low_latency:
        part_s = math.ceil(p.longest_part_s() * 1e5) / 1e5
        lines += [f"#EXT-X-SERVER-CONTROL:CAN-BLOCK-RELOAD=YES,PART-HOLD-BACK={max(p.latency_s, 3 * part_s):.3f}"]
        lines += [f"#EXT-X-PART-INF:PART-TARGET={part_s:.5f}"]
    lines += [f"#EXT-X-MEDIA-SEQUENCE:{first}", f'#EXT-X-MAP:URI="{name}-init.m4s"']
    lines += [f"#EXT-X-PROGRAM-DATE-TIME:{date(epoch_s + p.start_s(track, first * p.parts))}"]
    for number in range(first, whole + 1):
        if p.low_latency and number >= whole - _IN_PARTS:
            for place, part in enumerate(range(number * p.parts, min(made, (number + 1) * p.parts))):
                alone = ",INDEPENDENT=YES" * p.is_independent(track, part)
                lines += [f'#EXT-X-PART:DURATION={length(part, 1)},URI="{name}-{number}-{place}.m4s"{alone}']
        if number < whole:
            lines += [f"#EXTINF:{length(number * p.parts, p.parts)},", f"{name}-{number}.m4s"]
    if p.low_latency:
        lines += [f'#EXT-X-PRELOAD-HINT:TYPE=PART,URI="{name}-{whole}-{begun}.m4s"']
        last = "LAST-MSN={},LAST-PART={}".format(*divmod(made - 1, p.parts))
        lines += [f'#EXT-X-RENDITION-REPORT:URI="{other}.m3u8",{last}' for other in p.tracks if other != name]
    return "\n".join([*lines, ""])
