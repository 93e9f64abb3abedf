"""Packets for the captures that tests make."""

import struct

from testbed.protocols import udp


def tcp_frame(source, target, sequence, payload):
    header = struct.pack("!HHIIBBH", source[1], target[1], sequence & 0xFFFFFFFF, 1, 0x50, 0x18, 0xFFFF)
    return udp.ip_frame(source, target, 6, header, bytes(2) + payload)
