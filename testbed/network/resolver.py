"""This machine's name servers, for a run that reaches outside.

One on the loopback, as systemd's is, or on IPv6, gets an address that the gateway knows.
"""

import re
import tempfile
from contextlib import suppress
from pathlib import Path

from testbed.errors import MachineError
from testbed.network import namespaces
from testbed.network.topology import HOST_ADDRESS

_FILE = Path("/etc/resolv.conf")
_OUT_OF_REACH = re.compile(r"^(nameserver[ \t]+)(127\.\S+|0\.0\.0\.0|\S*:\S*)", re.MULTILINE)
_FIRST = 53


def aliases() -> dict[str, str]:
    """The real address for each of the run's own."""
    servers = dict.fromkeys(found[2] for found in _OUT_OF_REACH.finditer(_text()))
    network = HOST_ADDRESS.rpartition(".")[0]
    return {f"{network}.{_FIRST + number}": server for number, server in enumerate(list(servers)[:100])}


def use_aliases() -> None:
    """For this process and those that it starts."""
    if not (own := {server: alias for alias, server in aliases().items()}):
        return
    with tempfile.NamedTemporaryFile("w", encoding="utf-8") as file:
        file.write(_OUT_OF_REACH.sub(lambda found: found[1] + own.get(found[2], found[2]), _text()))
        file.flush()
        Path(file.name).chmod(0o644)
        try:
            namespaces.mount_over(_FILE, Path(file.name))
        except OSError as error:
            cause = f"the run cannot be given its own {_FILE}: {error.strerror}"
            raise MachineError(cause, "allow mounts, or name a server there that is not on the loopback") from None


def _text() -> str:
    with suppress(OSError):
        return _FILE.read_text(encoding="utf-8", errors="replace")
    return ""
