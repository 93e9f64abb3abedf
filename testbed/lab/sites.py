"""Where runs are made, given the flags."""

from pathlib import Path

from testbed import extras
from testbed.engines.site import Site
from testbed.engines.this_machine import Engines
from testbed.errors import InputError
from testbed.lab.inventory import load_inventory


def open_site(inventory_file: Path | None, cluster: str | None, engine: str) -> Site:
    """An inventory's router takes the live runs. Without a router, or for the virtual engine, its workers take them."""
    if inventory_file and cluster:
        raise InputError("runs go to an inventory's hosts or to an existing cluster, not both", "leave one out")
    inventory = load_inventory(inventory_file) if inventory_file else None
    if inventory and inventory.has_router and engine != "virtual":
        from testbed.lab.hosts import Lab

        return Lab(inventory)
    if not cluster and not (inventory and inventory.has_remote_workers):
        return Engines()
    extras.require("cluster")
    from testbed.lab.cluster import Cluster

    return Cluster(cluster, inventory)
