"""What `ssh` logs in to, we do; and where it refuses a host's key, so do we. The host is a real sshd on loopback."""

import os
import shlex
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack, closing, suppress

import pytest

from testbed.errors import InputError, InputWarning, MachineError
from testbed.lab.inventory import Ssh
from testbed.lab.shell import Shell
from tests.support import need, wait_for

pytestmark = pytest.mark.peers
HOST, KEY, KNOWN = "HostName 127.0.0.1\nPort {port}\n", "IdentityFile {at}/user\n", "UserKnownHostsFile {at}/known\n"
PLAIN, LISTED = HOST + KEY + KNOWN, "[127.0.0.1]:{port} {ed25519}"
ALIASED = PLAIN + "HostKeyAlias one.lab"
PROXY = """
import os, select, socket, sys
far = socket.create_connection((sys.argv[1], int(sys.argv[2])))
while (source := select.select([0, far.fileno()], (), ())[0][0]) >= 0 and (data := os.read(source, 9999)):
    os.write(1 if source else far.fileno(), data)
"""


def keygen(*words):
    subprocess.run(["ssh-keygen", "-q", *map(str, words)], check=True)


def listens(port):
    with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
        return True
    return False


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    """What the configurations are filled in with. sshd takes only the last of the agent's eight keys."""
    need("sshd", "ssh", "ssh-agent", "unshare")
    if os.geteuid() != 0:
        pytest.skip("sshd needs root")
    at, strangers = tmp_path_factory.mktemp("ssh"), [f"stranger{n}" for n in range(7)]
    for name in ("user", "ed25519", "other", "authority", "certified", "held", *strangers):
        keygen("-t", "ed25519", "-N", "", "-f", at / name)
    for kind in ("ecdsa", "rsa"):
        keygen("-t", kind, "-N", "", "-f", at / kind)
    keygen("-s", at / "authority", "-I", "a", "-h", "-n", "one.lab", at / "ed25519.pub")
    keygen("-s", at / "authority", "-I", "a", "-n", "root", at / "certified.pub")
    keygen("-k", "-f", at / "revoked.krl", at / "ed25519.pub")
    keygen("-k", "-f", at / "other.krl", at / "other.pub")
    public = {path.stem: " ".join(path.read_text().split()[:2]) for path in at.glob("*.pub")}
    (at / "authorized").write_text("".join(f"{public[name]}\n" for name in ("user", "held", "rsa")))
    (at / "proxy.py").write_text(PROXY)
    (at / "a b").mkdir()
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    lines = [f"HostKey {at / kind}" for kind in ("ed25519", "ecdsa", "rsa")]
    lines += f"HostCertificate {at}/ed25519-cert.pub", f"TrustedUserCAKeys {at}/authority.pub", "StrictModes no"
    lines += f"ListenAddress 127.0.0.1:{port}", f"AuthorizedKeysFile {at}/authorized", "PidFile none", "UsePAM no"
    (at / "sshd").write_text("\n".join([*lines, "PasswordAuthentication no", "KbdInteractiveAuthentication no\n"]))
    sshd = f"mount -t tmpfs none /run; mkdir /run/sshd; exec /usr/sbin/sshd -D -f {shlex.quote(str(at))}/sshd"
    with ExitStack() as stack:
        for words in (["unshare", "-m", "sh", "-ec", sshd], ["ssh-agent", "-D", "-a", at / "agent"]):
            stack.callback(stack.enter_context(subprocess.Popen(words, stdout=subprocess.DEVNULL)).kill)
        wait_for(lambda: listens(port) and (at / "agent").exists())
        environment = os.environ | {"SSH_AUTH_SOCK": str(at / "agent")}
        subprocess.run(["ssh-add", "-q", *(at / name for name in (*strangers, "held"))], env=environment, check=True)
        (at / "held").unlink()
        yield {"at": at, "port": port, "python": sys.executable, **public}


def arrange(place, monkeypatch, config, known):
    at = place["at"]
    monkeypatch.delenv("SSH_AUTH_SOCK", raising=False)
    monkeypatch.setenv("KEYS", str(at))
    (at / "included").write_text(PLAIN.format(**place))
    (at / "config").write_text(f"Host lab\n{config.format(**place)}\nHost *\nGlobalKnownHostsFile /dev/null\n")
    for name in ("known", "a b/known", "known_127.0.0.1"):
        (at / name).write_text(known.format(**place) + "\n")
    return at / "config"


def by_ssh(config):
    strict = "-oBatchMode=yes", "-oStrictHostKeyChecking=yes", "-oUpdateHostKeys=no"
    return subprocess.run(["ssh", "-F", config, *strict, "lab", "echo in"], capture_output=True).stdout


def by_us(config):
    with closing(Shell(Ssh.model_validate({"host": "lab", "config": str(config), "timeout": "30s"}))) as shell:
        return shell.run("echo in", 30).output


LOGINS = {
    "Include": ("Include {at}/included", LISTED),
    "comments": ("HostName 127.0.0.1 # here\nPort {port} # there\n" + KEY + KNOWN, LISTED),
    "IdentityAgent": (HOST + KNOWN + "IdentityAgent {at}/agent\nIdentityFile {at}/held.pub", LISTED),
    "IdentityAgent from a variable": (HOST + KNOWN + "IdentityAgent ${{KEYS}}/agent\nIdentityFile {at}/held", LISTED),
    "IdentitiesOnly": (PLAIN + "IdentityAgent {at}/agent\nIdentitiesOnly yes", LISTED),
    "ProxyCommand": (PLAIN + "ProxyCommand {python} $KEYS/proxy.py %h %p", LISTED),
    "ProxyJump": ("ProxyJump gate\nHost lab gate\n" + PLAIN, LISTED),
    "Match final": (HOST + "Match final all\n" + KEY + KNOWN, LISTED),
    "a quoted file": (HOST + KEY + 'UserKnownHostsFile {at}/none "{at}/a b/known"', LISTED),
    "a token in a file": (HOST + KEY + "UserKnownHostsFile {at}/known_%h", LISTED),
    "a variable in a key": (HOST + KNOWN + "IdentityFile ${{KEYS}}/user", LISTED),
    "an RSA key": (HOST + KNOWN + "IdentityFile {at}/rsa", LISTED),
    "a user's certificate": (HOST + KNOWN + "IdentityFile {at}/certified", LISTED),
    "a wildcard": (PLAIN, "[127.0.?.*]:* {ed25519}"),
    "upper case": (ALIASED, "ONE.Lab {ed25519}"),
    "no port": (PLAIN, "127.0.0.1 {ed25519}"),
    "two keys": (PLAIN, LISTED + "\n[127.0.0.1]:{port} {other}"),
    "two keys, the right one last": (PLAIN, "[127.0.0.1]:{port} {other}\n" + LISTED),
    "only ECDSA": (PLAIN, "[127.0.0.1]:{port} {ecdsa}"),
    "only RSA": (PLAIN, "[127.0.0.1]:{port} {rsa}"),
    "an authority": (ALIASED, "@cert-authority *.lab {authority}"),
    "a key beside another authority": (ALIASED, "@cert-authority * {other}\none.lab {ed25519}"),
    "a list that revokes another": (PLAIN + "RevokedHostKeys {at}/other.krl", LISTED),
}
REFUSALS = {
    "unknown": (PLAIN, "elsewhere {ed25519}", "is not known: ssh-ed25519 SHA256:"),
    "negated": (ALIASED, "*.lab,!one.* {ed25519}", "is not known"),
    "changed": (PLAIN, "[127.0.0.1]:{port} {other}", "is not the one in"),
    "another authority": (ALIASED, "@cert-authority * {other}", "signed by no authority"),
    "an authority for others": (ALIASED, "@cert-authority *.org {authority}", "is not known"),
    "another's certificate": (PLAIN + "HostKeyAlias two.lab", "@cert-authority * {authority}", "names other hosts"),
    "a revoked authority": (ALIASED, "@cert-authority * {authority}\n@revoked * {authority}", "is not known"),
    "revoked": (PLAIN, LISTED + "\n@revoked * {ed25519}", "is revoked"),
    "on a revocation list": (PLAIN + "RevokedHostKeys {at}/revoked.krl", LISTED, "is revoked"),
    "too many keys": (PLAIN + "IdentityAgent {at}/agent", LISTED, "accepted no key"),
}


@pytest.mark.parametrize("case", LOGINS)
def test_we_log_in_where_ssh_does(place, monkeypatch, case):
    config = arrange(place, monkeypatch, *LOGINS[case])
    assert by_ssh(config) == by_us(config) == b"in\n"


@pytest.mark.parametrize("case", REFUSALS)
def test_we_are_refused_where_ssh_is(place, monkeypatch, case):
    *files, cause = REFUSALS[case]
    config = arrange(place, monkeypatch, *files)
    assert not by_ssh(config)
    with pytest.raises(MachineError, match=cause):
        by_us(config)


def test_hashed_names_are_known_and_plain_settings_need_no_openssh(place, monkeypatch):
    config = arrange(place, monkeypatch, PLAIN, LISTED)
    keygen("-H", "-f", place["at"] / "known")
    assert "127.0.0.1" not in (place["at"] / "known").read_text() and by_us(config) == b"in\n"
    monkeypatch.setattr(shutil, "which", lambda _: None)
    assert by_us(config) == b"in\n"


def test_a_configuration_that_ssh_refuses_is_named(place, monkeypatch):
    with pytest.warns(InputWarning, match="Bad configuration option: usekeychain"):
        assert by_us(arrange(place, monkeypatch, PLAIN + "UseKeychain yes", LISTED)) == b"in\n"
    with pytest.raises(InputError, match="Bad port 'many'"):
        by_us(arrange(place, monkeypatch, "Port many", LISTED))
