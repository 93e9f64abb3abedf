"""A lab of three hosts with a real sshd each, in namespaces that are made here and held by child processes.

office (the orchestrator) ── control network 10.9.N.0/24 ── origin, middle, screen
origin 10.0.1.2 ── eth1 middle eth2 ── 10.0.2.2 screen        the data network
"""

import json
import os
import shlex
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import pytest

from tests import warm
from tests.support import ROOT, TESTBED, alive, assert_status, need, results_folder, wait_for

HOSTS = {"origin": "10.9.1.2", "middle": "10.9.2.2", "screen": "10.9.3.2"}
_DRAWING_HERE = "from testbed import cli; from tests import warm; warm.draw_in_this_process(); cli.main()"
_PATH = os.environ["PATH"] + ":/usr/sbin:/sbin"


class Rig:
    def __init__(self, folder, stack: ExitStack):
        need("sshd", "ssh-keygen", "ip", "tc", "nsenter", "unshare")
        if os.geteuid() != 0:
            pytest.skip("sshd and a lab's router need root")
        self.folder, self._stack, self._holders, self.sshd = folder, stack, {}, {}
        self._results = {}
        for name in ("office", *HOSTS):
            self._holders[name] = self._own(["unshare", "-n", "sleep", "3000"])
            wait_for(lambda pid=self._holders[name].pid: psutil.Process(pid).name() == "sleep")
            self.sh(name, "ip link set lo up")
        for name, address in HOSTS.items():
            self._join(("office", name, address[:-1] + "1"), (name, "eth0", address))
        self._join(("middle", "eth1", "10.0.1.1"), ("origin", "eth1", "10.0.1.2"))
        self._join(("middle", "eth2", "10.0.2.1"), ("screen", "eth1", "10.0.2.2"))
        self.sh("origin", "ip route add 10.0.2.0/24 via 10.0.1.1")
        self.sh("screen", "ip route add 10.0.1.0/24 via 10.0.2.1")
        self.sh("middle", "cd /proc/sys/net/ipv4; echo 1 > ip_forward; echo 1 > conf/all/rp_filter")
        for key in ("user", *HOSTS):
            subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / f"{key}.key"], check=True)
        known = [f"{address},{name} {(folder / f'{name}.key.pub').read_text()}" for name, address in HOSTS.items()]
        (folder / "known_hosts").write_text("@cert-authority * ssh-ed25519 AAAA\n" + "".join(known))
        aliases = "".join(f"Host {name}\n  HostName {address}\n" for name, address in HOSTS.items())
        (folder / "ssh_config").write_text(f"{aliases}Host *\n  User root\n  IdentityFile {folder}/user.key\n")
        for name in HOSTS:
            self._start_sshd(name)

    def inventory(self, changes=None, **ssh):
        roles = {
            "origin": {"roles": "server", "address": "10.0.1.2"},
            "middle": {"roles": "router", "interfaces": {"server": "eth1", "client": "eth2"}},
            "screen": {"roles": "client", "address": "10.0.2.2"},
        }
        hosts = {
            name: {"ssh": name, "python": sys.executable, "folder": str(self.folder / f"home of {name}")}
            | own
            | (changes or {}).get(name, {})
            for name, own in roles.items()
        }
        path = self.folder / f"inventory{len(list(self.folder.glob('*.yaml')))}.yaml"
        path.write_text(
            json.dumps({"hosts": hosts, "ssh": {"config": "ssh_config", "known_hosts": "known_hosts"} | ssh})
        )
        return path

    def inside(self, name, *words):
        return ["nsenter", "-t", str(self._holders[name].pid), "-n", *map(str, words)]

    def sh(self, name, script):
        return subprocess.check_output(self.inside(name, "sh", "-ec", script), text=True, env={"PATH": _PATH})

    def start(self, *words):
        """`testbed`, in the office."""
        start = [sys.executable, "-c", _DRAWING_HERE] if os.environ.get(warm.NO_FIGURES) else TESTBED
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        process = self._own(self.inside("office", *start, *words), cwd=ROOT, **streams)
        self._results[process] = results_folder(words)
        return process

    def testbed(self, *words, status=0, untimed=False):
        return self.finish(self.start(*words), status, untimed)

    def finish(self, process, status=0, untimed=False):
        said = process.communicate(timeout=600)[0]
        assert "Traceback" not in said, said
        assert_status(process.returncode, status, self._results[process], said, untimed)
        return said

    def router_state(self):
        return self.sh("middle", "ip -4 rule; ip -4 route show table all; tc qdisc; ip -br link")

    def shaping(self):
        """Whether media is crossing the router's link."""
        table = Path(f"/proc/{self._holders['middle'].pid}/net/dev").read_text().splitlines()
        return any("qoetb0" in line and int(line.split()[10]) > 20 for line in table)

    def agents(self, name):
        """All of the product that runs on this host: the processes in its namespace, and their children."""
        space, found = Path(f"/proc/{self._holders[name].pid}/ns/net").readlink(), set()
        for process in psutil.process_iter():
            with suppress(psutil.Error, OSError):
                if Path(f"/proc/{process.pid}/ns/net").readlink() == space and "testbed.lab.host" in process.cmdline():
                    found |= {process, *process.children(recursive=True)}
        return alive(found)

    def _own(self, words, **options):
        process = self._stack.enter_context(subprocess.Popen(words, **options))
        self._stack.callback(process.kill)
        return process

    def _join(self, one, other):
        self.sh(one[0], f"ip link add {one[1]} type veth peer name {other[1]} netns {self._holders[other[0]].pid}")
        for name, interface, address in (one, other):
            self.sh(name, f"ip addr add {address}/24 dev {interface}; ip link set {interface} up")

    def _start_sshd(self, name):
        settings = {
            "HostKey": self.folder / f"{name}.key",
            "AuthorizedKeysFile": self.folder / "user.key.pub",
            "PidFile": "none",
            "StrictModes": "no",
            "UsePAM": "no",
            "PermitRootLogin": "prohibit-password",
            "PasswordAuthentication": "no",
            # The hosts have no package index, so pip must find the libraries installed.
            "SetEnv": f"PYTHONPATH={next(path for path in sys.path if path.endswith('site-packages'))}",
        }
        (config := self.folder / f"{name}.conf").write_text(
            "".join(f"{key} {value}\n" for key, value in settings.items())
        )
        # sshd wants a folder in /run, which is made in a mount namespace of its own.
        quoted = shlex.quote(str(config))
        start = f"mkdir -p /run/sshd; exec /usr/sbin/sshd -D -f {quoted} -E {quoted}.log"
        private = "" if str(self.folder).startswith("/run") else "mount -t tmpfs none /run; "
        self.sshd[name] = self._own(self.inside(name, "unshare", "-m", "sh", "-ec", private + start))
        wait_for(lambda: ":0016 " in self.sh(name, "cat /proc/net/tcp"))
