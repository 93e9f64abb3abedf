import re
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from testbed.lab import hosts
from testbed.media import cache
from testbed.media.grades import graded_size
from testbed.quality.playback import FULL_SCREEN
from testbed.runner.experiment import recipes_of
from testbed.scenario.loading import load_scenario
from testbed.scenario.media import Media
from tests.kernel.guest import kernel_folder, run_in_guest
from tests.support import SMALL_MEDIA, need, write_scenario

pytestmark = pytest.mark.peers

# A guest uses one core, so two share the tests, about equally by time.
SHARES = {
    "link": ["tests/kernel/inside_guest.py", "tests/network/test_live_link.py"],
    "beyond": [
        "tests/lab/test_hosts.py::test_a_scenario_gives_in_the_lab_what_it_gives_here",
        "tests/interop/test_outside.py::test_a_download_from_the_loopback_gets_the_rate_that_was_asked",
    ],
}


def console_of(tests, folder):
    words = [sys.executable, "-m", "pytest", "-v", "--color=no", "--durations=5", "-p", "no:cacheprovider", *tests]
    environment = {"TESTS_IN_GUEST": "1", "TESTBED_NO_SKIPS": "1", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    return run_in_guest(words, environment, folder, 2400)


def test_the_netem_engine_on_a_real_kernel(tmp_path):
    kernel_folder()
    need("iperf3", "ping", "tc")
    # The guest is slow, and cannot write here.
    [[recipe]] = recipes_of(load_scenario(write_scenario(tmp_path, SMALL_MEDIA + "duration: 8s"))).values()
    cache.prepare(recipe, [graded_size(recipe, FULL_SCREEN)])
    cache.prepare(cache.recipe_for(Media.model_validate(hosts.CROSSING_MEDIA), 2))
    with ThreadPoolExecutor(len(SHARES)) as pool:
        consoles = list(pool.map(console_of, SHARES.values(), (tmp_path / name for name in SHARES)))
    for console in consoles:
        assert "guest status 0" in console and re.search(r"= \d+ passed", console), console
