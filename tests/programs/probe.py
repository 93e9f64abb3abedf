"""A UDP probe that shares no code with the product.

`probe.py send HOST PACKETS_PER_S FRAME_BYTES SECONDS [LINGER_S]` numbers and stamps its packets.
`probe.py receive` prints "number sent arrived" for each, in Unix time.
"""

import contextlib
import socket
import struct
import sys
import time

PORT = 9000
HEAD = struct.Struct("!Id")
handle = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)

if sys.argv[1] == "send":
    host, (rate, size, seconds, linger, *_) = sys.argv[2], (*map(float, sys.argv[3:]), 0.5)
    padding = bytes(int(size) - 42 - HEAD.size)
    began = time.monotonic()
    with contextlib.suppress(KeyboardInterrupt):
        for number in range(round(rate * seconds)):
            if (wait := began + number / rate - time.monotonic()) > 0:
                time.sleep(wait)
            handle.sendto(HEAD.pack(number, time.time()) + padding, (host, PORT))
        time.sleep(linger)
else:
    handle.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
    handle.setsockopt(socket.SOL_SOCKET, 35, 1)  # SO_TIMESTAMPNS
    handle.bind(("", PORT))
    seen = []
    with contextlib.suppress(KeyboardInterrupt):
        while True:
            seen.append(handle.recvmsg(HEAD.size, 64)[:2])
    for data, notes in seen:
        seconds, nanoseconds = struct.unpack("@ll", notes[0][2])
        print(*HEAD.unpack(data), seconds + nanoseconds * 1e-9)
