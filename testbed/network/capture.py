"""The router's packet captures."""

from typing import BinaryIO

from testbed import redaction
from testbed.protocols import pcap, rtcp, rtsp, udp
from testbed.redaction.packets import PacketRedactor
from testbed.results.run import RunFolder

_WHOLE_BYTES = 65535
# Ethernet, IPv4, and TCP with all its options.
_HEADER_BYTES = 96


class Captures:
    """Frames from time `end_s` on are left out, like everything else after the run.

    With `requests`, the clients' side of RTSP counts as RTCP, since it carries that or stands in for it. With
    `redact`, the secrets in messages of HTTP and RTSP are overwritten.
    """

    def __init__(self, folder: RunFolder, mode: str, end_s: float, requests: bool, redact: bool) -> None:
        self.requests = requests
        self.epoch_s = 0.0
        self._redactor = PacketRedactor(redaction.PROCESS) if redact else None
        self.everything = mode != "rtcp"
        self._end_s = end_s
        self._snap_bytes = _HEADER_BYTES if mode == "headers" else _WHOLE_BYTES
        self._rtcp = folder.rtcp_capture.open("wb")
        self._rtcp.write(pcap.header(_WHOLE_BYTES))
        self._sides: list[BinaryIO] = []
        if self.everything:
            self._sides = [folder.full_capture("server").open("wb"), folder.full_capture("client").open("wb")]
        for file in self._sides:
            file.write(pcap.header(self._snap_bytes))

    def server_side(self, time_s: float, frame: bytes) -> None:
        if time_s < self._end_s:
            is_rtcp = len(frame) > 43 and rtcp.SR <= frame[43] <= rtcp.XR and rtcp.is_rtcp(udp.payload_of(frame))
            if is_rtcp or (self.requests and udp.is_data_for(frame, rtsp.PORT)):
                self._write(self._rtcp, time_s, frame, _WHOLE_BYTES)
            if self.everything:
                self._write(self._sides[0], time_s, frame, self._snap_bytes)

    def client_side(self, time_s: float, frame: bytes) -> None:
        if self.everything and time_s < self._end_s:
            self._write(self._sides[1], time_s, frame, self._snap_bytes)

    def close(self) -> None:
        for file in (self._rtcp, *self._sides):
            file.close()

    def _write(self, file: BinaryIO, time_s: float, frame: bytes, snap_bytes: int) -> None:
        if self._redactor:
            frame = self._redactor.redact(frame)
        file.write(pcap.record(self.epoch_s + time_s, frame, snap_bytes))
