from contextlib import ExitStack

import pytest

from tests.lab.rig import Rig


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with ExitStack() as stack:
        made = Rig(tmp_path_factory.mktemp("lab"), stack)
        # What the lab had on its router before must be there afterwards.
        made.sh("middle", "tc qdisc add dev eth2 root handle 7: pfifo limit 777")
        made.untouched = made.router_state()
        yield made
