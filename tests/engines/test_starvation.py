"""The sampler, on real processes."""

import json
import os
import signal
import subprocess
import sys
import time

import pytest

from testbed.engines.host_stalls import PAUSED, STOPPED, CpuSample, spells_of

pytestmark = pytest.mark.live
# It stands in for an agent, so that the sampler sees no process of the test runner's.
AGENT = """
import json, subprocess, sys, time
from testbed.engines.live.starvation import CpuSampler
from testbed.network.clock import Clock

with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as program:
    sampler = CpuSampler()
    sampler.start(Clock(time.time()))
    print(program.pid, flush=True)
    sys.stdin.read()
    print(json.dumps(sampler.finish()))
"""


@pytest.mark.parametrize(("target", "expected"), [("program", (STOPPED, "cat")), ("agent", (PAUSED, ""))])
def test_a_stop_of_a_program_or_of_the_agent_itself_is_seen(target, expected):
    with subprocess.Popen([sys.executable, "-c", AGENT], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as agent:
        pid = {"program": int(agent.stdout.readline()), "agent": agent.pid}[target]
        began_s = time.monotonic()
        os.kill(pid, signal.SIGSTOP)
        time.sleep(1.0)
        os.kill(pid, signal.SIGCONT)
        stopped_s = time.monotonic() - began_s
        output, _ = agent.communicate()
    spells = spells_of("viewer", [CpuSample(*row) for row in json.loads(output)], 600.0)
    longest = max(spells, key=lambda spell: spell.lost_s)
    assert (longest.state, longest.process) == expected
    assert longest.lost_s == pytest.approx(stopped_s, abs=0.4)
