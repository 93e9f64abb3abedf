"""Secrets in captured packets. Every secret here is made up."""

import pytest

from testbed.protocols.tcp import ACK, Segment
from testbed.redaction import Redactor
from testbed.redaction.packets import PacketRedactor

REQUEST = (
    b"GET /v/a.m3u8?z=%s&CMCD=br%%3D3200 HTTP/1.1\r\nHost: h\r\nAnything: %s\r\nCookie: %s\r\nRange: bytes=0-9\r\n\r\n"
)
SDP = b"v=0\r\na=fmtp:96 packetization-mode=1;sprop-parameter-sets=Z0LAHtkAoD2hAAADAAEAAAMAMg8WLkg=,aMuMsg==\r\n"


def captured(data, size):
    """The stream as a capture holds it, if it is sent in segments of this size and each is sent twice."""
    redactor = PacketRedactor(Redactor())
    parts = []
    for start in range(0, len(data), size):
        payload = data[start : start + size]
        frame = Segment(1 + start, payload, ACK, 1, (), 0, 0).frame(("198.18.1.1", 5000), ("198.18.0.1", 80))
        redacted = redactor.redact(frame)
        assert redactor.redact(frame) == redacted and len(redacted) == len(frame)
        parts.append(redacted[-len(payload) :])
    return b"".join(parts)


@pytest.mark.parametrize("size", [536, 1000, 1448, 9000])
def test_a_head_of_several_segments_loses_its_secrets_and_keeps_the_rest(size):
    secret = b"sesame" * 400
    assert captured(REQUEST % (secret, secret, secret), size) == REQUEST % ((b"x" * len(secret),) * 3)


def test_an_rtsp_answer_stays_whole_between_interleaved_packets():
    packet = b"$\0\0\x0a\x80\x60?a=bcdef"
    answer = b"RTSP/1.0 200 OK\r\nCSeq: 2\r\nSession: A1B2C3D4E5F6;timeout=60\r\nContent-Type: application/sdp\r\n\r\n"
    data = packet + b"\0" + answer + SDP + packet
    assert captured(data, 1448) == data
