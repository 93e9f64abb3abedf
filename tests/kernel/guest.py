"""Boots Debian's kernel under QEMU with this machine's files, read-only, and runs a command in it."""

import os
import platform
import shlex
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support import ROOT, need, wait_for

_QUEUES = ("sch_htb", "sch_codel", "sch_fq_codel", "sch_pie")
_MODULES = ("virtio_pci", "9pnet_virtio", "9p", "veth", "bridge", "sch_netem", *_QUEUES)
# String copies in one instruction, and a fifth level of page tables, are slow to emulate.
_CPU = "max,-erms,-fsrm,-la57"
# The guest's clock counts instructions and skips idle time, so its timers are punctual on any host, however busy.
# Its kernel keeps a steady tick, lest the clock jump far ahead while it waits for a file.
_CLOCK = "-icount shift=0,sleep=off -rtc clock=vm"
_INIT = """#!/busybox sh
/busybox mkdir /host
for module in /modules/*; do /busybox insmod $module; done
/busybox mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 host /host
for kind in proc:proc sysfs:sys devtmpfs:dev tmpfs:run; do /busybox mount -t ${kind%:*} none /host/${kind#*:}; done
/busybox mkdir /host/dev/shm
/busybox cp /job /host/run/job
# The kernel gives no user namespace to a process in a chroot.
exec /busybox switch_root /host /bin/sh /run/job
"""


def kernel_folder():
    need("qemu-system-x86_64", "busybox", "cpio", "modprobe")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = Path(os.environ.get("TESTBED_KERNEL") or cache / "qoe-testbed-kernel")
    if not (folder / "ready").exists() or platform.machine() != "x86_64":
        pytest.skip("there is no x86-64 kernel to boot; `make peers` fetches one")
    return folder


def run_in_guest(words, environment, work, timeout_s):
    """Gives the console's output, which ends with "guest status N"."""
    kernel, stage = kernel_folder(), work / "initramfs"
    [release] = (path.name for path in (kernel / "lib/modules").iterdir())
    (stage / "modules").mkdir(parents=True)
    modprobe = shutil.which("modprobe", path=os.environ["PATH"] + ":/usr/sbin:/sbin")
    listing = subprocess.check_output(
        [modprobe, "-d", kernel, "-S", release, "--show-depends", "-a", *_MODULES], text=True
    )
    files = dict.fromkeys(line.split()[1] for line in listing.splitlines() if line.startswith("insmod"))
    for number, file in enumerate(files):
        shutil.copy(file, stage / "modules" / f"{number:02}-{Path(file).name}")
    shutil.copy(shutil.which("busybox"), stage / "busybox")
    (stage / "init").write_text(_INIT)
    (stage / "init").chmod(0o755)
    [netem] = (file for file in files if "sch_netem" in file)
    variables = {
        "PATH": os.environ["PATH"] + ":/usr/sbin:/sbin",
        "HOME": "/run",
        "TMPDIR": "/run",
        "NETEM_MODULE": netem,
    }
    line = shlex.join(["env", *(f"{k}={v}" for k, v in (variables | environment).items()), *map(str, words)])
    (stage / "job").write_text(
        f"cd {shlex.quote(str(ROOT))}\n{line}\necho guest status $?\necho o > /proc/sysrq-trigger\nsleep 60\n"
    )
    subprocess.run("find . | cpio --quiet -o -H newc > ../initramfs.cpio", shell=True, cwd=stage, check=True)
    qemu = f"qemu-system-x86_64 -accel tcg -cpu {_CPU} {_CLOCK} -m 2048 -nic none -nographic -no-reboot -monitor none"
    share = "local,path=/,mount_tag=host,security_model=none,multidevs=remap,readonly=on"
    boot = ["-kernel", kernel / f"boot/vmlinuz-{release}", "-initrd", work / "initramfs.cpio"]
    options = "console=ttyS0 quiet panic=-1 mitigations=off nohz=off"
    with (work / "console").open("wb") as console:
        words = [*qemu.split(), "-name", "guest,debug-threads=on", "-virtfs", share, *boot, "-append", options]
        with subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=console, stderr=console) as guest:
            try:
                _give_way(guest)
                guest.wait(timeout_s)
            finally:
                guest.kill()
    said = (work / "console").read_text(errors="replace")
    assert guest.returncode == 0, said
    return said


def _give_way(guest):
    """Leaves the emulated processor the time that nothing else wants.

    The threads that serve files keep their priority, since the guest's clock runs on while it waits for them.
    """

    def processors():
        for name in Path(f"/proc/{guest.pid}/task").glob("*/comm"):
            with suppress(OSError):
                if "TCG" in name.read_text():
                    yield int(name.parent.name)

    wait_for(lambda: guest.poll() is not None or any(processors()))
    for thread in processors():
        # Only so does /proc/stat count the time as that of low priority, which a browser's load check takes as idle.
        os.setpriority(os.PRIO_PROCESS, thread, 19)
        os.sched_setscheduler(thread, os.SCHED_IDLE, os.sched_param(0))
