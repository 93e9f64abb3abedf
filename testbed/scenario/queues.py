"""The table of queues, by their names under `aqm`."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class KernelQueue:
    """Linux's own. The numbers are those of its netlink attributes, and a place among its statistics' 32-bit words."""

    qdisc: str
    limit_attribute: int
    ecn_attribute: int
    overflow_word: int


@dataclass(frozen=True, slots=True)
class Aqm:
    """`model` names its class. It acts on a delay that stays over `target_s`."""

    model: str
    target_s: float = 0.0
    kernel: KernelQueue | None = None


DROP_TAIL = "none"
# The qdisc that limits the rate after one of Linux's queues.
SHAPER = "htb"
_MODELS = "testbed.network.queues."
AQMS = {
    DROP_TAIL: Aqm(_MODELS + "drop_tail:DropTail"),
    "codel": Aqm(_MODELS + "codel:Codel", 0.005, KernelQueue("codel", 2, 4, 5)),
    "fq_codel": Aqm(_MODELS + "fq_codel:FqCodel", 0.005, KernelQueue("fq_codel", 2, 4, 2)),
    "pie": Aqm(_MODELS + "pie:Pie", 0.015, KernelQueue("pie", 2, 6, 7)),
}
