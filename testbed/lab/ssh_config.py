"""What the user's SSH configuration says of one host. OpenSSH reads it, where that is installed."""

import getpass
import hashlib
import os
import re
import shutil
import socket
import subprocess
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import paramiko

from testbed.errors import InputError, InputWarning
from testbed.lab.inventory import Ssh

_Options = defaultdict[str, list[str]]
_PATIENCE_S = 60
_USUAL_KEYS = ("~/.ssh/id_rsa", "~/.ssh/id_ecdsa", "~/.ssh/id_ed25519")
_USUAL_KNOWN = "~/.ssh/known_hosts"


@dataclass(frozen=True, slots=True)
class Login:
    """With every token filled in. `key_names` are those under which the host's key may be listed, the best first."""

    host: str
    port: int
    user: str
    key_names: tuple[str, ...]
    known_hosts: tuple[Path, ...]
    revoked_keys: Path | None
    identities: tuple[Path, ...]
    certificates: tuple[Path, ...]
    identities_only: bool
    agent: str | None
    jumps: str | None
    proxy_command: str | None
    bind_address: str | None


def login_of(ssh: Ssh) -> Login:
    """What the inventory sets comes first."""
    options = _options(ssh)

    def one(name: str) -> str | None:
        return next((value for value in options[name] if value.lower() != "none"), None)

    host, port = one("hostname") or ssh.host or "", ssh.port or int(one("port") or 22)
    user, alias, here = ssh.user or one("user") or getpass.getuser(), one("hostkeyalias"), socket.gethostname()
    tokens = {"%": "%", "h": host, "n": ssh.host or "", "p": str(port), "r": user, "k": alias or ssh.host or ""}
    tokens |= {"d": str(Path.home()), "l": here, "L": here.partition(".")[0], "i": str(getattr(os, "getuid", int)())}
    tokens |= {"C": hashlib.sha1(f"{here}{host}{port}{user}".encode(), usedforsecurity=False).hexdigest()}
    with suppress(KeyError, OSError):
        tokens["u"] = getpass.getuser()

    def filled(text: str) -> str:
        return re.sub("%(.)", lambda found: tokens.get(found[1], found[0]), text)

    def path(text: str) -> Path:
        return Path(re.sub(r"\$\{(\w+)\}", lambda found: os.environ.get(found[1], ""), filled(text))).expanduser()

    own = [ssh.known_hosts] if ssh.known_hosts else _files_in(one("userknownhostsfile") or _USUAL_KNOWN)
    # Where $HOME is not the account's own folder, ssh goes by the account.
    own += [_USUAL_KNOWN] * (str(_account_home() / ".ssh/known_hosts") in own and not ssh.known_hosts)
    known = (*own, *_files_in(one("globalknownhostsfile") or "/etc/ssh/ssh_known_hosts"))
    agent = next(iter(options["identityagent"]), "SSH_AUTH_SOCK")
    by_name = agent == "SSH_AUTH_SOCK" or re.fullmatch(r"\$\w+", agent)
    command, revoked = one("proxycommand"), one("revokedhostkeys")
    return Login(
        host=host,
        port=port,
        user=user,
        key_names=(alias,) if alias else (f"[{host}]:{port}", host)[port == 22 :],
        known_hosts=tuple(dict.fromkeys(Path(file) if file == ssh.known_hosts else path(file) for file in known)),
        revoked_keys=path(revoked) if revoked else None,
        identities=(Path(ssh.key),) if ssh.key else tuple(map(path, options["identityfile"] or _USUAL_KEYS)),
        certificates=tuple(map(path, options["certificatefile"])),
        identities_only=one("identitiesonly") == "yes",
        agent=os.environ.get(agent.lstrip("$")) if by_name else None if agent == "none" else str(path(agent)),
        jumps=None if (ssh.jump or "").lower() == "none" else ssh.jump or one("proxyjump"),
        proxy_command=command and filled(command),
        bind_address=one("bindaddress"),
    )


def _options(ssh: Ssh) -> _Options:
    file, refusal = Path(ssh.config).expanduser(), ""
    if program := shutil.which("ssh"):
        # Given a file, ssh leaves out the system's own.
        usual = file == _account_home() / ".ssh/config" or (ssh.config == Ssh().config and not file.exists())
        flags = {"-F": None if usual else file if file.exists() else os.devnull, "-p": ssh.port, "-l": ssh.user}
        words = [program, "-G", "-T", *(str(word) for flag in flags.items() if flag[1] for word in flag)]
        try:
            done = subprocess.run(
                [*words, "--", ssh.host or ""], stdin=subprocess.DEVNULL, capture_output=True, timeout=_PATIENCE_S
            )
            if not done.returncode:
                return _listed(line.partition(" ")[::2] for line in os.fsdecode(done.stdout).splitlines())
            refusal = " ".join(done.stderr.decode(errors="replace").strip().splitlines()[:1])
        except (OSError, subprocess.TimeoutExpired) as error:
            refusal = str(error)
    try:
        found = (paramiko.SSHConfig.from_path(str(file)) if file.exists() else paramiko.SSHConfig()).lookup(
            ssh.host or ""
        )
        int(found.get("port", 22))
    except (paramiko.SSHException, OSError, ValueError, KeyError) as error:
        mend = "mend it, so that `ssh -G HOST` works" if program else "install OpenSSH's client, which reads all of it"
        raise InputError(f"cannot read the SSH configuration: {refusal or error}", mend, str(file)) from None
    if refusal:
        said = f"ssh cannot read its configuration ({refusal}), so only its plain settings are used"
        warnings.warn(said, InputWarning, stacklevel=1)
    return _listed((name, v) for name, given in found.items() for v in (given if isinstance(given, list) else [given]))


def _listed(pairs: Iterator[tuple[str, str | None]]) -> _Options:
    options: _Options = defaultdict(list)
    for name, value in pairs:
        options[name] += [value] if value else []
    return options


def _files_in(text: str) -> list[str]:
    """`ssh -G` prints a list without quotes, so the longest run of words that names a file is one name."""
    words, files = text.replace('"', "").split(" "), []
    while words:
        longer = (n for n in range(len(words), 1, -1) if os.path.isfile(os.path.expanduser(" ".join(words[:n]))))  # noqa: PTH111, PTH113 (these never raise)
        count = next(longer, 1)
        files.append(" ".join(words[:count]))
        del words[:count]
    return files


def _account_home() -> Path:
    with suppress(ImportError, KeyError):
        import pwd

        return Path(pwd.getpwuid(os.getuid()).pw_dir)
    return Path.home()
