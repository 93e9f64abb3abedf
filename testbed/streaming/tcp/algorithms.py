"""The congestion controls, by the names that Linux gives them."""

from testbed.streaming.tcp.cubic import Cubic
from testbed.streaming.tcp.reno import Reno

ALGORITHMS: dict[str, type[Reno]] = {"cubic": Cubic, "reno": Reno}
