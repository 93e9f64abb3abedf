import errno

import pytest

from testbed.network.machine import no_namespaces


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
