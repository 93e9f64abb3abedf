"""Installs this very code on a host, in an environment of its own."""

import shlex
from contextlib import closing
from importlib.metadata import version

from testbed.errors import MachineError
from testbed.lab.build import own_wheel
from testbed.lab.inventory import Inventory
from testbed.lab.session import home_relative
from testbed.lab.shell import Shell

_SILENCE_S = 600.0
_VERSION_CHECK = "import sys; sys.version_info >= (3, 11) or sys.exit('Python 3.11 or later is needed')"


def install(inventory: Inventory, name: str) -> None:
    """The host's pip fetches the libraries. A worker's Dask is this machine's, and so is PyAV if it can be."""
    host = inventory.hosts[name]
    file, wheel = own_wheel()
    wanted = shlex.join([f"./{file}", *([f"distributed=={version('distributed')}"] if "worker" in host.roles else [])])
    python, pip = shlex.quote(home_relative(host.python)), "venv/bin/python -m pip install --disable-pip-version-check"
    steps = (
        f"{python} -c {shlex.quote(_VERSION_CHECK)}",
        f"folder={shlex.quote(home_relative(host.folder))}",
        'mkdir -p -- "$folder"',
        f'{{ [ -x "$folder/venv/bin/pip" ] || {python} -m venv -- "$folder/venv"; }}',
        'cd -- "$folder"',
        f"cat > {file}",
        f"{pip} --force-reinstall --no-deps ./{file}",
        f"{{ {pip} --only-binary av av=={version('av')} 2> /dev/null; {pip} {wanted}; }}",
        f"rm {file}",
    )
    with closing(Shell(inventory.ssh_of(name))) as shell:
        outcome = shell.run(" && ".join(steps), _SILENCE_S, wheel)
    if outcome.status:
        said = " ".join((outcome.errors or outcome.output).decode(errors="replace").strip().splitlines()[-3:])
        mend = "the host needs Python 3.11 or later with venv (python3-venv on Debian), and pip needs a package index"
        raise MachineError(f"the installation ended with status {outcome.status}: {said}", mend)
