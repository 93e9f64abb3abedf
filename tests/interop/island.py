"""A machine of a test's own: a network namespace with no route out, its own servers, and its own resolver."""

import subprocess
import sys
from contextlib import ExitStack, contextmanager

from tests.support import TESTBED, need, need_namespaces, wait_for

NAME, ADDRESS, WEB_PORT, LOOPBACK_PORT = "films.test", "192.0.2.7", 80, 8000
# It has no capability, and can map only itself into the namespaces that it makes.
AS_ORDINARY_USER = ["unshare", "--user", "--map-user=1000", "--map-group=1000"]
_SET_UP = f"""
ip link set lo up && ip address add {ADDRESS}/32 dev lo && mount --bind "$0" /etc/resolv.conf &&
echo "$(ip -o link | wc -l) link, routes: $(ip route)" && exec cat
"""


class Island:
    """`folder` is served at NAME, and on the loopback."""

    def __init__(self, stack, pid, folder):
        self._stack, self.folder = stack, folder
        self.inside = ["nsenter", f"--target={pid}", "--user", "--net", "--mount", "--preserve-credentials"]
        self.inside.append(f"--wd={folder}")

    def start(self, *words, **how):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = self._stack.enter_context(subprocess.Popen([*self.inside, *map(str, words)], **quiet | how))
        self._stack.callback(process.kill)
        return process

    def run(self, *words, **how):
        return subprocess.run([*self.inside, *map(str, words)], capture_output=True, text=True, timeout=200, **how)

    def testbed(self, *words, **how):
        done = self.run(*AS_ORDINARY_USER, *TESTBED, *words, **how)
        assert "Traceback" not in done.stderr, done.stderr
        return done


@contextmanager
def island(folder):
    need("unshare", "nsenter", "ip", "dnsmasq", "curl")
    need_namespaces()
    (resolver := folder / "resolv.conf").write_text("nameserver 127.0.0.53\n")
    words = ["unshare", "--user", "--map-root-user", "--net", "--mount", "sh", "-c", _SET_UP, resolver]
    with ExitStack() as stack:
        holder = stack.enter_context(subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True))
        assert holder.stdout.readline() == "1 link, routes: \n"
        made = Island(stack, holder.pid, folder)
        own = "--no-daemon --no-resolv --no-hosts --conf-file=/dev/null --bind-interfaces --listen-address=127.0.0.53"
        made.start("/usr/sbin/dnsmasq", *own.split(), f"--host-record={NAME},{ADDRESS}", "--local=/test/")
        for host, name, port in ((ADDRESS, NAME, WEB_PORT), ("127.0.0.1", "127.0.0.1", LOOPBACK_PORT)):
            made.start(sys.executable, "-I", "-m", "http.server", "--bind", host, port)
            wait_for(lambda name=name, port=port: not made.run("curl", "--noproxy", "*", f"{name}:{port}").returncode)
        yield made
