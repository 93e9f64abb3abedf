import errno
import platform
import subprocess
import sys

import pytest

from testbed.network.machine import no_namespaces
from tests.support import TESTBED, need, need_namespaces

UNSHARE = {"x86_64": 272, "aarch64": 97}
# As Docker's filter does, it answers unshare with EPERM. Then it becomes the command that follows.
FILTERED = f"""
import ctypes, os, struct, sys
number = {UNSHARE.get(platform.machine())}
steps = (0x20, 0, 0, 0), (0x15, 0, 1, number), (6, 0, 0, 0x50001), (6, 0, 0, 0x7FFF0000)
code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
prctl = ctypes.CDLL(None).prctl
assert not prctl(38, 1, 0, 0, 0) and not prctl(22, 2, struct.pack("HP", len(steps), ctypes.addressof(code)), 0, 0)
os.execv(sys.argv[1], sys.argv[1:])
"""
READ_ONLY = 'mount --bind /proc/sys /proc/sys && mount -o remount,ro,bind /proc/sys && exec "$@"'


@pytest.mark.parametrize(
    ("file", "value", "cause", "mend"),
    [
        ("proc/sys/kernel/apparmor_restrict_unprivileged_userns", "1", "Ubuntu", "userns,"),
        ("proc/sys/kernel/unprivileged_userns_clone", "0", "turned off", "kernel.unprivileged_userns_clone=1"),
        ("proc/sys/user/max_net_namespaces", "0", "no net namespaces", "user.max_net_namespaces="),
        (".dockerenv", "", "container", "--security-opt"),
        ("other", "", "not permitted", "--engine virtual"),
    ],
)
def test_a_refused_namespace_is_explained_by_the_hosts_settings(tmp_path, file, value, cause, mend):
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / file).write_text(value + "\n")
    error = no_namespaces(OSError(errno.EPERM, "Operation not permitted"), tmp_path)
    assert cause in error.cause and mend in error.mend and error.exit_status == 3


def test_a_containers_filter_is_not_blamed_on_its_hosts_apparmor(tmp_path):
    (setting := tmp_path / "proc/sys/kernel/apparmor_restrict_unprivileged_userns").parent.mkdir(parents=True)
    setting.write_text("1\n")
    (tmp_path / ".dockerenv").touch()
    refusal = OSError(errno.EPERM, "Operation not permitted")
    assert "seccomp" in no_namespaces(refusal, tmp_path, filtered=True).cause
    assert "AppArmor" in no_namespaces(refusal, tmp_path, filtered=False).cause


@pytest.mark.peers
@pytest.mark.parametrize(
    ("confined", "cause", "mend"),
    [
        ([sys.executable, "-c", FILTERED], "seccomp filter forbids namespaces", "seccomp=unconfined"),
        (["unshare", "-Urm", "sh", "-c", READ_ONLY, "-"], "/proc/sys is read-only", "systempaths=unconfined"),
    ],
)
def test_what_docker_does_to_a_container_is_named_with_its_mend(confined, cause, mend):
    need("unshare")
    need_namespaces()
    said = subprocess.run([*confined, *TESTBED, "doctor"], capture_output=True, text=True, check=True).stdout
    assert cause in said and mend in said and "AppArmor" not in said
