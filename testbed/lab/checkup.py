"""Tries everything that a campaign will need of a lab."""

from collections.abc import Iterator
from contextlib import closing

from testbed.engines.diagnosis import Finding, diagnose
from testbed.errors import Error
from testbed.lab.hosts import Lab
from testbed.lab.inventory import Inventory
from testbed.lab.session import Session
from testbed.network.machine import no_netem, no_qdiscs

# Past this, hosts could disagree about when a window opens by as much as a late packet may be late.
_CLOCK_LIMIT_S = 0.010


def check_lab(inventory: Inventory) -> Iterator[tuple[Finding, int]]:
    """Each finding, with the exit status that it calls for."""
    if not inventory.has_router and not inventory.has_remote_workers:
        yield from ((finding, 3 * (finding.needed and not finding.works)) for finding in diagnose())
        return
    sound = True
    for name in inventory.hosts:
        try:
            with closing(Session(inventory, name)) as session:
                facts, clock = session.facts, session.clock()
        except Error as error:
            sound = False
            yield Finding(name, False, error.cause, error.mend), error.exit_status
            continue
        versions = f"agent {facts['version']} ({facts['code']}), Python {facts['python']}, Linux {facts['kernel']}"
        yield Finding(name, True, f"{versions}, {facts['cores']} cores"), 0
        offset = f"clock {clock.offset_s * 1000:+.1f} ± {clock.within_s * 1000:.1f} ms; each run corrects for it"
        rough = clock.within_s > _CLOCK_LIMIT_S and inventory.hosts[name].roles != ("worker",)
        yield Finding("", not rough, offset, "times may be off by that much; run from a nearer machine" * rough), 0
    if sound and inventory.has_router:
        with closing(Lab(inventory)) as lab:
            try:
                has_netem = lab.has_netem()
                yield Finding(lab.router, True, "it is free, it forwards, and SSH uses neither of its two sides"), 0
                missing = no_netem(lab.session(lab.router).facts["kernel"])
                yield Finding("", has_netem, *(("it has NetEm", "") if has_netem else (missing.cause, missing.mend))), 0
                if has_netem and (qdiscs := lab.missing_qdiscs()):
                    missing = no_qdiscs(lab.session(lab.router).facts["kernel"], qdiscs)
                    yield Finding("", False, missing.cause, missing.mend), 0
                lab.check_crossing("netem" if has_netem else "userspace")
                yield Finding("traffic", True, "a stream to each client crossed the router both ways"), 0
            except Error as error:
                yield Finding(error.where or "traffic", False, error.cause, error.mend), error.exit_status
