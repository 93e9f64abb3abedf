"""How many late packets a run may have."""

from dataclasses import replace
from statistics import fmean, stdev

import pytest

from testbed.engines.live.roles.role import Role
from testbed.engines.record import conclude
from testbed.engines.verdict import BUFFERED_LATE_SHARE_LIMIT, SpoiltError, late_share_limit
from testbed.engines.virtual.simulation import evidence_of
from testbed.network.lateness import Lateness
from testbed.network.topology import ROUTER, topology_of
from testbed.scenario.loading import load_scenario
from tests.engines.lag import lagged
from tests.support import SMALL_MEDIA, write_scenario

SEEDS = range(1, 7)
DASH = "server: {protocol: dash}\n"
# Where seeds hardly differ, these are the steps that matter: the link's own rate may be 5 % off, and a timer 100 ms.
TOLERANCES = {"mos": {"abs": 0.02}, "startup_s": {"abs": 0.1}, "frozen_s": {"abs": 0.1}, "bitrate_kbps": {"rel": 0.05}}


@pytest.mark.parametrize(
    ("link", "paused_share", "ends"),
    [
        ("near and lossy", 0.055, {}),
        ("outage", 0.025, {}),
        ("lossy", 0.028, {"client": "max_buffer: 4s"}),
    ],
)
def test_lag_at_the_limit_moves_a_buffered_player_no_further_than_another_seed(bench, link, paused_share, ends):
    plain = [lagged(bench, link, seed, 0, **ends)[0] for seed in SEEDS]
    late, shares = zip(*(lagged(bench, link, seed, paused_share, **ends) for seed in SEEDS), strict=True)
    assert fmean(shares) >= BUFFERED_LATE_SHARE_LIMIT
    for metric, tolerance in TOLERANCES.items():
        values = [measures[metric] for measures in plain]
        mean = fmean(measures[metric] for measures in late)
        assert abs(mean - fmean(values)) <= stdev(values) or mean == pytest.approx(fmean(values), **tolerance), metric


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        (DASH, 0.02),
        ("server: {protocol: hls, live: true}\nclients: [{player: hlsjs}]", 0.01),
        ("server: {protocol: hls}\nclients: [{player: hlsjs}]", 0.02),
        ("server: {protocol: rtsp}", 0.01),
        ("server: {protocol: webrtc}", 0.01),
        ("server: {protocol: dash, live: low-latency}", 0.01),
        (DASH + "clients: [{max_buffer: 2s}]", 0.01),
        (DASH + "clients: [{name: a}, {name: b, command: [curl, $url]}]", 0.01),
    ],
)
def test_only_runs_of_buffered_http_players_have_the_higher_limit(tmp_path, text, limit):
    scenario = load_scenario(write_scenario(tmp_path, f"duration: 10s\n{text}"))
    assert late_share_limit(next(scenario.plans()).settings) == limit


@pytest.mark.parametrize(("packets_late", "kinds"), [(12, []), (21, ["late_packets"])])
def test_the_record_of_a_buffered_player_has_that_limit(bench, packets_late, kinds):
    job = bench.job(f"{SMALL_MEDIA}{DASH}duration: 10s", "virtual")
    evidence = evidence_of(job)
    evidence.router.lateness = Lateness(10, 1000, packets_late)
    assert conclude(job, evidence).problem_kinds == kinds


def test_an_attempt_is_given_up_at_that_limit(bench):
    job = replace(bench.job(f"{SMALL_MEDIA}{DASH}duration: 10s", "userspace"), last_try=False)
    role = Role(ROUTER, job, topology_of(job.plan.settings), None)
    role.alarm_for(Lateness(10, 1000, 20))(10.0)
    with pytest.raises(SpoiltError) as raised:
        role.alarm_for(Lateness(10, 1000, 21))(10.0)
    assert raised.value.kind == "late_packets"
