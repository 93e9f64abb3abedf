"""Why this machine refuses namespaces or NetEm, and the mend."""

import errno
import sys
from collections.abc import Iterable
from pathlib import Path

from testbed.errors import MachineError

NETEM_MEND = (
    "run: sudo modprobe sch_netem (it is in kernel-modules-extra on Fedora and RHEL, and in linux-modules-extra on "
    "Ubuntu's cloud kernels); or use --engine userspace"
)
_CONTAINER_MEND = (
    "start it with --security-opt seccomp=unconfined --security-opt apparmor=unconfined "
    "--security-opt systempaths=unconfined (for Podman, unmask=ALL in the place of the last)"
)


def no_netem(kernel: str) -> MachineError:
    return MachineError(f"kernel {kernel} has no NetEm: the module sch_netem is missing", NETEM_MEND)


def no_qdiscs(kernel: str, qdiscs: Iterable[str]) -> MachineError:
    modules = " ".join(f"sch_{qdisc}" for qdisc in sorted(qdiscs))
    mend = f"run: sudo modprobe -a {modules}; or use --engine userspace"
    return MachineError(f"kernel {kernel} lacks what NetEm needs for `aqm`: {modules}", mend)


def no_namespaces(error: OSError, root: Path = Path("/"), filtered: bool = False) -> MachineError:
    """`filtered` says that seccomp refused the call."""

    def setting(name: str) -> str:
        try:
            return (root / "proc/sys" / name.replace(".", "/")).read_text().strip()
        except OSError:
            return ""

    contained = (root / ".dockerenv").exists() or (root / "run/.containerenv").exists()
    # A container sees its host's settings, which are not the cause while its own filter stands before them.
    if error.errno == errno.EROFS:
        cause, mend = "/proc/sys is read-only here, as it is in a container", _CONTAINER_MEND
    elif filtered and contained:
        cause, mend = "this container's seccomp filter forbids namespaces", _CONTAINER_MEND
    elif filtered:
        cause = "a seccomp filter forbids namespaces"
        mend = f"in a container, {_CONTAINER_MEND}; under systemd, drop RestrictNamespaces and SystemCallFilter"
    elif setting(name := "kernel.apparmor_restrict_unprivileged_userns") == "1":
        profile = (
            f"abi <abi/4.0>, profile qoe-testbed {Path(sys.executable).resolve()} flags=(unconfined) {{ userns, }}"
        )
        cause = "AppArmor restricts user namespaces, as Ubuntu does from 23.10 on"
        mend = (
            f"allow them for this Python: echo '{profile}' | sudo tee /etc/apparmor.d/qoe-testbed && "
            f"sudo apparmor_parser -r /etc/apparmor.d/qoe-testbed; or for the whole host: sudo sysctl {name}=0"
        )
    elif setting(name := "kernel.unprivileged_userns_clone") == "0":
        cause, mend = "user namespaces are turned off for ordinary users", f"run: sudo sysctl {name}=1"
    elif name := next((n for n in ("user", "net", "pid") if setting(f"user.max_{n}_namespaces") == "0"), ""):
        cause, mend = f"this host allows no {name} namespaces", f"run: sudo sysctl user.max_{name}_namespaces=15000"
    elif error.errno == errno.ENOSPC:
        cause = "the limit on the number of namespaces is reached"
        mend = "raise it: sudo sysctl user.max_net_namespaces=15000 user.max_user_namespaces=15000"
    elif contained:
        cause, mend = f"this container may not make namespaces ({error.strerror})", _CONTAINER_MEND
    else:
        cause = f"the kernel refused to make a namespace ({error.strerror})"
        mend = "look for a seccomp or security policy, or a limit in /proc/sys/user; or use --engine virtual"
    return MachineError(cause, mend)
