"""On a lab's router: the checks before anything changes, the claim that keeps others off, and the clearing up."""

import errno
import os
import select
import signal
import socket
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from pyroute2 import IPRoute

from testbed.errors import InputError, MachineError
from testbed.lab.interfaces import interfaces_for
from testbed.network.detour import clear_detour

# An abstract socket belongs to the network namespace, needs no file, and is freed however its holder ends.
_CLAIM = "\0qoe-testbed-router"


def check_router(sides: dict[str, list[str]], ssh_ends: Iterable[str]) -> None:
    """`sides` gives the addresses that should lie behind each of the two interfaces."""
    present = [name for _, name in socket.if_nameindex()]
    with IPRoute() as route:
        carrying = {name for address in ssh_ends for name in interfaces_for(route, address)}
        for interface, addresses in sides.items():
            if interface not in present:
                raise InputError(f"the router has no interface {interface}", f"it has {', '.join(present)}")
            if interface in carrying:
                mend = "reach the router through an interface that is not one of the two"
                raise InputError(f"{interface} carries this SSH connection, and is never shaped", mend)
            for address in addresses:
                if interface not in (found := interfaces_for(route, address)):
                    way = f"through {min(found)}" if found else "nowhere"
                    mend = "check `interfaces` and `address` in the inventory"
                    raise InputError(f"the router sends {address} {way}, not through {interface}", mend)
            if Path("/proc/sys/net/ipv4/conf", interface, "forwarding").read_text().strip() == "0":
                raise MachineError(f"{interface} does not forward", "run there: sudo sysctl net.ipv4.ip_forward=1")
    if os.geteuid() != 0:
        raise MachineError("the router's agent needs root", "log in as root, or set `sudo: true` for the host")


def claim_router(holder: str, patience_s: float) -> None:
    """Hold the router until this process and its agents have all ended, however they end; then clear it."""
    claim = socket.socket(socket.AF_UNIX)
    give_up_s = time.monotonic() + patience_s
    with claim:
        while True:
            try:
                claim.bind(_CLAIM)
                break
            except OSError as error:
                if error.errno != errno.EADDRINUSE:
                    raise
                if time.monotonic() > give_up_s:
                    raise MachineError(f"the router is in use by {_holder()}", "wait for that to end") from None
                time.sleep(0.2)
        claim.listen()
        clear_detour()
        # The writing end stays open in this process and in those that it forks.
        watched, _alive = os.pipe()
        if not (middle := os.fork()):
            try:
                os.setsid()
                if not os.fork():
                    _guard(claim, watched, holder)
            finally:
                os._exit(0)
        os.waitpid(middle, 0)
        os.close(watched)


def _guard(claim: socket.socket, watched: int, holder: str) -> None:
    for number in (signal.SIGHUP, signal.SIGTERM, signal.SIGINT):
        signal.signal(number, signal.SIG_IGN)
    for descriptor in map(int, os.listdir("/proc/self/fd")):  # noqa: PTH208 (these are numbers)
        if descriptor not in (claim.fileno(), watched):
            with suppress(OSError):
                os.close(descriptor)
    while watched not in select.select([claim.fileno(), watched], (), ())[0]:
        with suppress(OSError), claim.accept()[0] as asker:
            asker.sendall(holder.encode())
    clear_detour()


def _holder() -> str:
    with suppress(OSError), socket.socket(socket.AF_UNIX) as asker:
        asker.settimeout(2)
        asker.connect(_CLAIM)
        return asker.recv(500).decode(errors="replace")
    return "another campaign"
