"""`testbed capture` beside `tshark -z rtp,streams`, on a million packets and on a tenth of that."""

import sys
from pathlib import Path
from random import Random

from harness import cost_of, header, row, workspace

from testbed.protocols import pcap, udp
from testbed.protocols.rtp import RtpPacket

STREAMS = 10


def write(path: Path, packets: int) -> None:
    random = Random(1)
    heads = [udp.frame(("198.18.0.1", 6000), ("198.18.1.1", 5004 + 2 * n), bytes(412))[:42] for n in range(STREAMS)]
    with path.open("wb") as file:
        file.write(pcap.header(65535))
        for count in range(packets):
            number, stream = divmod(count + count // 100, STREAMS)
            packet = RtpPacket(96, False, number & 0xFFFF, number * 900, stream + 1, bytes(400)).pack()
            file.write(pcap.record(number * 0.01 + random.random() / 1000, heads[stream] + packet, 65535))


if __name__ == "__main__":
    with workspace() as folder:
        header(["Packets", "Ours, s", "tshark, s", "Ours ÷ tshark", "Ours, MB", "tshark, MB"])
        for packets in (100_000, 1_000_000):
            write(path := folder / "capture.pcap", packets)
            ours = cost_of(sys.executable, "-m", "testbed", "capture", path)
            theirs = cost_of("tshark", "-n", "-r", path, "--enable-heuristic", "rtp_udp", "-q", "-z", "rtp,streams")
            times = f"{ours[0]:.1f}", f"{theirs[0]:.1f}", f"{ours[0] / theirs[0]:.2f}"
            row(packets, *times, f"{ours[1]:.0f}", f"{theirs[1]:.0f}")
