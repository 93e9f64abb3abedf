"""Overwrites the secrets in captured packets of HTTP and RTSP. A packet keeps its length, but not its checksum."""

import re
from collections import OrderedDict

from testbed.redaction import syntax
from testbed.redaction.redactor import Redactor

_ETHERNET_BYTES = 14
_TCP = 6
# A message may follow interleaved RTP, or the end of a body.
_TEXT = re.compile(rb"[\t\r\n\x20-\x7e\x80-\xff]+")
_PROTOCOLS = (b"HTTP/1.", b"RTSP/")
_SNIFFED_BYTES = 200
_MOST_HEAD_BYTES = 65_536
_MOST_CONTINUED = 1000


class PacketRedactor:
    """A head may span several segments, so each is read after the text that it continues."""

    def __init__(self, redactor: Redactor) -> None:
        self._redactor = redactor
        # By addresses, ports and sequence number. An entry stays, since its segment may be retransmitted.
        self._before = OrderedDict[tuple[bytes, int], str]()

    def redact(self, frame: bytes) -> bytes:
        """Takes an Ethernet frame. Only the payload of TCP over IPv4 can change."""
        if len(frame) < 54 or frame[12:14] != b"\x08\0" or frame[23] != _TCP:
            return frame
        tcp_at = _ETHERNET_BYTES + 4 * (frame[14] & 0x0F)
        payload_at = tcp_at + 4 * (int.from_bytes(frame[tcp_at + 12 : tcp_at + 13]) >> 4)
        payload = frame[payload_at : _ETHERNET_BYTES + int.from_bytes(frame[16:18])]
        is_text = _TEXT.fullmatch(payload, 0, _SNIFFED_BYTES)
        if not (is_text or any(protocol in payload for protocol in _PROTOCOLS)):
            return frame
        flow = frame[26:34] + frame[tcp_at : tcp_at + 4]
        sequence = int.from_bytes(frame[tcp_at + 4 : tcp_at + 8])
        redacted = self._redact_payload(payload, flow, sequence)
        return frame[:payload_at] + redacted + frame[payload_at + len(payload) :]

    def _redact_payload(self, payload: bytes, flow: bytes, sequence: int) -> bytes:
        before = self._before.get((flow, sequence), "")
        parts = []
        done = 0
        for run in _TEXT.finditer(payload):
            if run.start() and not any(protocol in run[0] for protocol in _PROTOCOLS):
                continue
            context = "" if run.start() else before
            text = context + run[0].decode("latin-1")
            if run.end() == len(payload):
                self._remember(flow, sequence + len(payload), syntax.unfinished_head(text))
            overwritten = self._redactor.overwrite_messages(text)[len(context) :]
            parts += [payload[done : run.start()], overwritten.encode("latin-1")]
            done = run.end()
        return self._redactor.redact_binary(b"".join([*parts, payload[done:]]))

    def _remember(self, flow: bytes, sequence: int, text: str) -> None:
        if not text or len(text) > _MOST_HEAD_BYTES:
            return
        self._before[flow, sequence % 2**32] = text
        if len(self._before) > _MOST_CONTINUED:
            self._before.popitem(last=False)
