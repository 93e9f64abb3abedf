"""Runs iperf3 through the kernel's TBF, on the network that the netem engine would build, and prints its JSON.

Usage: unshare -Urn python tbf_peer.py BITS_PER_S CLIENT_WORD…
"""

import subprocess
import sys
import time

from testbed.network import namespaces, wiring
from testbed.network.topology import ROUTER, SERVER, topology_of
from testbed.scenario.schema import Settings

rate_bps, client = int(sys.argv[1]), sys.argv[2:]
topology = topology_of(Settings.model_validate({"name": "peer", "duration": "1s"}))
spaces = wiring.build_network(topology, True, "reno")
namespaces.enter_network(spaces[ROUTER])
# TBF needs a bucket; a millisecond's worth, or one frame, is about the least with which it reaches its rate.
bucket = max(1600, rate_bps // 8000)
words = f"tc qdisc add dev to-clients root tbf rate {rate_bps}bit burst {bucket} latency 100ms"
subprocess.run(words.split(), check=True)
namespaces.enter_network(spaces[SERVER])
with subprocess.Popen(["iperf3", "-s"], stdout=subprocess.DEVNULL) as server:
    time.sleep(0.5)
    namespaces.enter_network(spaces["viewer"])
    subprocess.run([word.replace("$server", topology.server_address) for word in client], check=False)
    server.terminate()
