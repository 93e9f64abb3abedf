"""inventory.yaml: the lab's hosts, how to reach them, and what each does."""

import re
from ipaddress import IPv4Address
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from testbed.inputs.fields import MisfitError, Name, Section, one_or_many, parsed, time, validate, whole, written
from testbed.inputs.kinds import read_as

HostRole = Literal["server", "router", "client", "worker"]
_ON_THE_PATH: tuple[HostRole, ...] = ("server", "router", "client")


def _matching(pattern: str, kind: str) -> Any:
    def check(text: Any) -> str:
        if not isinstance(text, str) or not re.fullmatch(pattern, text):
            raise ValueError(f"'{text}' is not {kind}", "check it for spaces and stray signs")
        return text

    return parsed(check, kind.partition(" ")[2])


def _address(text: Any) -> str:
    try:
        return str(IPv4Address(str(text)))
    except ValueError:
        raise ValueError(f"'{text}' is not an IPv4 address", "write one such as 10.0.1.2, without a prefix") from None


Word = Annotated[str, _matching(r"[\w.:%][\w.:%@\[\],-]*", "a name")]
Interface = Annotated[str, _matching(r"[\w.@-]{1,15}", "an interface name")]


class Ssh(Section):
    """What is left out comes from the SSH configuration file. There is no password: use a key or the agent."""

    host: Word | None = written(None, description="A name, an address or an alias. The host's own name unless set.")
    user: Word | None = None
    port: Annotated[int, whole("1", "65535")] | None = None
    key: str | None = written(None, description="A private key's file.")
    jump: Word | None = written(None, description="Jump hosts, as for `ssh -J`.")
    config: str = written("~/.ssh/config")
    known_hosts: str | None = written(None, description="That of the configuration, or ~/.ssh/known_hosts, unless set.")
    timeout_s: Annotated[float, time("1s", "10min")] = written(
        "8s", alias="timeout", description="After this much silence each side gives the other up, and a router clears."
    )

    @model_validator(mode="before")
    @classmethod
    def _as_typed_after_ssh(cls, data: Any) -> Any:
        if not isinstance(data, str):
            return data
        user, _, host = data.rpartition("@")
        return {"host": host} | ({"user": user} if user else {})


class Interfaces(Section):
    """The router's two sides."""

    server: Interface = Field(description="Where the server's traffic comes in.")
    client: Interface = Field(description="Where the clients' traffic comes in.")


class Host(Section):
    """One machine."""

    roles: Annotated[tuple[HostRole, ...], BeforeValidator(one_or_many)] = Field(min_length=1)
    ssh: Ssh | None = written(None, description="`user@host` will do. Without it, the host is this machine.")
    address: Annotated[str, parsed(_address, "IPv4 address")] | None = written(
        None, description="A server's or client's address on the data network."
    )
    interfaces: Interfaces | None = written(None, description="For a router.")
    sudo: bool = written(False, description="Run the agent through `sudo -n`. A router's needs root.")
    python: str = written("python3", description="3.11 or later. The agent that `lab setup` installed comes first.")
    folder: str = written(".qoe-testbed", description="For the agent and its media, from the home folder.")


class Inventory(Section):
    """A lab."""

    hosts: dict[Name, Host] = Field(min_length=1, description="By name.")
    ssh: Ssh = written({}, description="Defaults for every host that has `ssh`.")

    @model_validator(mode="after")
    def _a_whole_path_or_none(self) -> Self:
        if not any(host.interfaces or (host.ssh and set(host.roles) != {"worker"}) for host in self.hosts.values()):
            return self
        for role in _ON_THE_PATH:
            if (count := len(self.having(role))) != 1 and (role != "client" or not count):
                raise MisfitError(("hosts",), f"{count} hosts have the role {role}", "give it to one")
        addresses = [host.address for host in self.hosts.values()]
        for name, host in self.hosts.items():
            roles = [role for role in _ON_THE_PATH if role in host.roles]
            if len(roles) > 1:
                mend = "give each its own host; a host that should run everything in namespaces is a worker"
                raise MisfitError(("hosts", name, "roles"), f"one host cannot be {' and '.join(roles)}", mend)
            if roles == ["router"] and (not host.interfaces or host.interfaces.server == host.interfaces.client):
                mend = "add interfaces: {server: eth1, client: eth2}"
                raise MisfitError(("hosts", name, "interfaces"), "a router needs two different interfaces", mend)
            if roles in (["server"], ["client"]) and (not host.address or addresses.count(host.address) > 1):
                mend = "give the one whose traffic crosses the router"
                raise MisfitError(("hosts", name, "address"), f"a {roles[0]} needs an address of its own", mend)
        return self

    def having(self, role: HostRole) -> list[str]:
        return [name for name, host in self.hosts.items() if role in host.roles]

    @property
    def has_router(self) -> bool:
        """Whether there is a real path, rather than namespaces on one machine."""
        return any(self.hosts[name].interfaces for name in self.having("router"))

    @property
    def has_remote_workers(self) -> bool:
        return any(self.hosts[name].ssh for name in self.having("worker"))

    def ssh_of(self, name: str) -> Ssh | None:
        own = self.hosts[name].ssh
        if own is None:
            return None
        return self.ssh.model_copy(update={"host": name} | {key: getattr(own, key) for key in own.model_fields_set})


def load_inventory(path: Path) -> Inventory:
    document, _ = read_as(path, "inventory")
    validate(Inventory, document.data, document)
    for holder in (document.data, *document.data["hosts"].values()):
        for key in ("key", "config", "known_hosts"):
            if isinstance(ssh := holder.get("ssh"), dict) and ssh.get(key):
                ssh[key] = str(path.resolve().parent / Path(ssh[key]).expanduser())
    return validate(Inventory, document.data, document)
