"""The system calls for namespaces and processes that Python 3.11 does not offer."""

import ctypes
import errno
import os
import platform
import signal
import struct
from contextlib import suppress
from pathlib import Path

MOUNT, USER, PID, NET = 0x20000, 0x10000000, 0x20000000, 0x40000000
_PARENT_DEATH_SIGNAL, _TIMER_SLACK, _SUBREAPER = 1, 29, 36
_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}
_NO_SUCH_FLAG = 0x1
_TURN_NS = 100_000
_NOBODY = 65534
_BIND, _RECURSIVE, _FOLLOWER, _NO_SUID_DEVICES_OR_PROGRAMS = 0x1000, 0x4000, 0x80000, 0xE

_libc = ctypes.CDLL(None, use_errno=True)


def unshare(kinds: int) -> None:
    _check(_libc.unshare(kinds))


def is_filtered() -> bool:
    """Whether seccomp refuses `unshare`. The kernel itself would answer a flag that does not exist with EINVAL."""
    return bool(_libc.unshare(USER | _NO_SUCH_FLAG)) and ctypes.get_errno() != errno.EINVAL


def new_network() -> int:
    """Move into a new network namespace. The descriptor that is returned keeps it alive."""
    unshare(NET)
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


def enter_network(descriptor: int) -> None:
    enter(descriptor, NET)


def enter(descriptor: int, kind: int) -> None:
    _check(_libc.setns(descriptor, kind))


def map_ids(pid: int) -> None:
    """From outside, make this user the root of a new user namespace. Root keeps every id, and so its files."""
    folder = Path(f"/proc/{pid}")
    if os.geteuid() != 0:
        (folder / "setgroups").write_text("deny")
    for name, own in (("uid_map", os.geteuid()), ("gid_map", os.getegid())):
        ranges = [line.split() for line in Path("/proc/self", name).read_text().splitlines()]
        every_id = "\n".join(f"{first} {first} {length}" for first, _, length in ranges)
        (folder / name).write_text(every_id if os.geteuid() == 0 else f"0 {own} 1")


def give_up_root(even_if_real: bool = True) -> None:
    """In a run's user namespace: take the user's own ids again, in another inside it. Files stay as open as they were.

    The real root has no other id, and takes nobody's. Where no such namespace can be made, nothing changes.
    """
    if os.geteuid():
        return
    with suppress(OSError):
        uid, gid = (int(Path("/proc/self", name).read_text().split()[1]) for name in ("uid_map", "gid_map"))
        if uid or even_if_real:
            inner = {"setgroups": "deny", "uid_map": f"{uid or _NOBODY} 0 1", "gid_map": f"{gid} {os.getegid()} 1"}
            unshare(USER)
            for name, text in inner.items():
                Path("/proc/self", name).write_text(text)


def mount_own_proc() -> None:
    """Let programs find themselves in /proc. A container that masks parts of it forbids this, and few mind."""
    with suppress(OSError):
        _own_mounts()
        _check(_libc.mount(b"proc", b"/proc", b"proc", ctypes.c_ulong(_NO_SUID_DEVICES_OR_PROGRAMS), None))


def mount_over(path: Path, other: Path) -> None:
    """For this process and those that it starts, the other file takes the place of the first."""
    _own_mounts()
    _check(_libc.mount(bytes(other), bytes(path), None, ctypes.c_ulong(_BIND), None))


def mount_memory(folder: Path) -> None:
    """For this process and those that it starts, the folder is an empty one that lasts as long as they do."""
    _own_mounts()
    _check(_libc.mount(b"tmpfs", bytes(folder), b"tmpfs", ctypes.c_ulong(0), None))


def _own_mounts() -> None:
    unshare(MOUNT)
    _check(_libc.mount(None, b"/", None, ctypes.c_ulong(_RECURSIVE | _FOLLOWER), None))


def die_with_parent() -> None:
    _check(_libc.prctl(_PARENT_DEATH_SIGNAL, ctypes.c_ulong(signal.SIGKILL), 0, 0, 0))


def sharpen_timers() -> None:
    """The kernel otherwise allows itself 50 µs on every wait."""
    _check(_libc.prctl(_TIMER_SLACK, ctypes.c_ulong(1000), 0, 0, 0))


def ask_for_short_turns() -> None:
    """From Linux 6.12 on, a process that asks for short turns gets them sooner. It needs no privilege."""
    if number := _SCHED_SETATTR.get(platform.machine()):
        attributes = struct.pack("=IIQiIQQQ", 48, os.SCHED_OTHER, 0, os.nice(0), 0, _TURN_NS, 0, 0)
        _libc.syscall(number, 0, attributes, 0)


def adopt_orphans() -> None:
    _check(_libc.prctl(_SUBREAPER, ctypes.c_ulong(1), 0, 0, 0))


def _check(result: int) -> None:
    if result:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
