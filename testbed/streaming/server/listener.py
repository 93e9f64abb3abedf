"""What a session's client reports: logged, passed to the policy, and answered where it asks for repair."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from testbed.protocols import qoe, rtcp
from testbed.protocols.rtsp import Request
from testbed.results.rows import Adaptation, Feedback, QoeMetric, Reception
from testbed.streaming.server.feeds import VideoFeed
from testbed.streaming.server.policies import MakePolicy, Policy, Report
from testbed.streaming.server.sender import Sender

# The key picture that was asked for last may still be on its way.
_KEY_PICTURE_GAP_S = 0.25


@dataclass
class Heard:
    """From one host, over all its sessions; and what was done about it."""

    feedback: list[Feedback] = field(default_factory=list)
    receptions: list[Reception] = field(default_factory=list)
    metrics: list[QoeMetric] = field(default_factory=list)
    adaptations: list[Adaptation] = field(default_factory=list)


class Listener:
    def __init__(self, sender: Sender, heard: Heard, make_policy: MakePolicy | None, epoch_s: float) -> None:
        self._sender, self._heard, self._make_policy, self._epoch_s = sender, heard, make_policy, epoch_s
        self._policy: Policy | None = None
        self._key_allowed_s = -math.inf

    def on_rtcp(self, now_s: float, packets: Sequence[rtcp.Packet]) -> None:
        streams = {stream.ssrc: stream for stream in self._sender.streams}
        said: dict[str, Any] = {"score": scores[-1][1]} if (scores := rtcp.mos_scores(packets)) else {}
        for packet in packets:
            if isinstance(packet, rtcp.ReceiverReport | rtcp.SenderReport):
                for block in (block for block in packet.blocks if block.ssrc in streams):
                    track = streams[block.ssrc].track.description
                    rtt_s = block.round_trip_s(rtcp.ntp_middle(rtcp.ntp_time(self._epoch_s + now_s)))
                    lost, jitter_s = block.fraction_lost / 256, block.jitter / track.clock_hz
                    self._heard.receptions.append(
                        Reception(
                            now_s, track.kind, lost, block.cumulative_lost, jitter_s * 1000, rtt_s and rtt_s * 1000
                        )
                    )
                    if track.kind == "video":
                        said |= {"fraction_lost": lost, "rtt_s": rtt_s, "jitter_s": jitter_s}
            elif isinstance(packet, rtcp.Nack) and packet.source in streams:
                self._sender.resend(now_s, streams[packet.source], packet.lost)
            elif isinstance(packet, rtcp.PictureLoss) and packet.source in streams:
                self._want_key_picture(now_s)
        self._decide(now_s, said)

    def _want_key_picture(self, now_s: float) -> None:
        if (feed := self._sender.video) and now_s >= self._key_allowed_s:
            feed.key_wanted, self._key_allowed_s = True, now_s + _KEY_PICTURE_GAP_S

    def on_request(self, now_s: float, request: Request) -> None:
        reported = qoe.parse_feedback(request.header(qoe.FEEDBACK))
        self._heard.metrics += [QoeMetric(now_s, name, *entry) for name, entry in reported if name in qoe.NAMES]
        for channel, score in qoe.mos_scores(request):
            self._heard.feedback.append(Feedback(now_s, channel, score))
            self._decide(now_s, {"score": score})

    def _decide(self, now_s: float, said: dict[str, Any]) -> None:
        feed: VideoFeed | None = self._sender.video
        if not said or not feed or not self._make_policy:
            return
        self._policy = self._policy or self._make_policy(tuple(feed.rates_bps))
        wanted_bps = self._policy.decide(Report(now_s, feed.rate_bps, **said))
        feed.wanted_bps = min(float(wanted_bps), feed.rates_bps[-1])
