"""The link model, on a clock of the test's own."""

from collections import Counter
from itertools import groupby, pairwise
from statistics import fmean

import pytest

from testbed.engines.choice import netem_or_userspace
from testbed.network.link import Drop, LinkModel
from testbed.network.netem_limits import CARRIED_OVER
from testbed.scenario.loading import load_scenario
from testbed.scenario.presets import PRESETS
from tests.support import write_scenario


@pytest.fixture
def offer(tmp_path):
    def run(text, packets, per_s, size=1000, seed=1):
        settings = load_scenario(write_scenario(tmp_path, "duration: 1000s\n" + text)).settings
        link = LinkModel(settings.timelines()["bottleneck"]["down"], seed)
        return [(n / per_s, link.offer(n / per_s, size)) for n in range(packets)]

    return run


def departures(outcomes):
    return [
        (time_s, passage.leaves_s) for time_s, found in outcomes if not isinstance(found, Drop) for passage in found
    ]


def lost(outcomes):
    return {n for n, (_, found) in enumerate(outcomes) if found is Drop.LOST}


def test_a_frame_pays_its_own_length_at_the_rate_and_then_the_delay(offer):
    outcomes = offer("link: {down: {rate: 400kbit, delay: 10ms}}", 3, 1e9)
    assert [left_s for _, left_s in departures(outcomes)] == pytest.approx([0.03, 0.05, 0.07])


def test_full_frames_at_twice_the_rate_wait_under_250_ms_and_half_overflow(offer):
    outcomes = offer("link: {down: {rate: 400kbit, queue: 200ms}}", 2000, 800e3 / 8 / 1514, 1514)
    assert max(left_s - came_s for came_s, left_s in departures(outcomes)) < 0.25
    assert sum(found is Drop.OVERFLOW for _, found in outcomes) == pytest.approx(1000, abs=10) and not lost(outcomes)


def test_frames_in_the_delay_take_no_room_in_the_queue(offer):
    assert len(departures(offer("link: {down: {rate: 20Mbit, queue: 3packets, delay: 1s}}", 6000, 2000))) == 6000


def test_a_tenth_of_a_percent_of_200000_packets_is_150_to_250(offer):
    assert 150 <= len(lost(offer("link: {down: {loss: 0.1%}}", 200_000, 1000))) <= 250


def test_with_one_seed_more_loss_only_adds_to_the_frames_lost(offer):
    low, high, other = (
        lost(offer(f"link: {{down: {{loss: {p}}}}}", 5000, 100, seed=s)) for p, s in (("1%", 1), ("2%", 1), ("2%", 2))
    )
    assert low < high and not low < other


def test_bursts_have_the_mean_length_and_the_total_that_were_asked(offer):
    gone = lost(offer("link: {down: {loss: 5%, burst: 8}}", 200_000, 1000))
    bursts = [len(list(group)) for is_lost, group in groupby(n in gone for n in range(200_000)) if is_lost]
    assert len(gone) == pytest.approx(10_000, rel=0.1) and fmean(bursts) == pytest.approx(8, rel=0.1)


def test_jitter_is_uniform_and_keeps_the_order(offer):
    text = "link: {down: {delay: 50ms, jitter: 10ms}}"
    sparse = sorted(left_s - came_s for came_s, left_s in departures(offer(text, 4000, 10)))
    assert [sparse[n] for n in (0, 1000, 2000, 3000, -1)] == pytest.approx([0.04, 0.045, 0.05, 0.055, 0.06], abs=0.0005)
    assert all(a[1] <= b[1] for a, b in pairwise(departures(offer(text, 4000, 5000))))


def test_a_mahimahi_trace_goes_packet_by_packet_and_unused_chances_expire(offer, tmp_path):
    (tmp_path / "t").write_text("10\n10\n30\n100\n")
    text = "link: {down: {trace: t, queue: 100packets}}"
    assert [left for _, left in departures(offer(text, 6, 1e6, 1514))] == pytest.approx(
        [0.01, 0.01, 0.03, 0.1, 0.11, 0.11]
    )
    assert [left for _, left in departures(offer(text, 3, 25, 1514))] == pytest.approx([0.01, 0.1, 0.11])
    assert [left for _, left in departures(offer(text, 5, 1e6, 764))] == pytest.approx([0.01] * 4 + [0.03])


@pytest.mark.parametrize("name", ["ATT-LTE-driving-2016.down", "norway_bus_1", "network.json"])
def test_a_public_trace_delivers_its_listed_capacity(offer, data, name):
    seconds, kbps = {"A": (120.002, 4560.32), "nor": (154.76, 2911.59), "net": (120, 3125)}[
        name[: 1 if name[0] == "A" else 3]
    ]
    text = f"link: {{down: {{trace: '{data / 'traces' / name}', queue: 300packets}}}}"
    delivered = sum(left_s < seconds for _, left_s in departures(offer(text, round(seconds * 2000), 2000, 1514)))
    assert delivered * 1514 / 125 / seconds == pytest.approx(kbps, rel=0.03)


@pytest.mark.parametrize("preset", PRESETS)
def test_every_preset_carries_light_traffic(offer, preset):
    assert len(departures(offer(f"link: {{both: {{preset: {preset}}}}}", 200, 2))) > 190


@pytest.mark.parametrize(
    ("link", "dip"),
    [
        ("rate: 10Mbit", "rate: 1kbit"),
        ("delay: 30ms", "rate: 1kbit"),
        ("rate: 10Mbit, queue: 1000packets", "rate: 100kbit"),
        ("trace: t, queue: 1000packets", "rate: 1kbit"),
    ],
)
def test_a_slow_second_is_over_when_it_ends(offer, tmp_path, link, dip):
    (tmp_path / "t").write_text("1\n")
    text = f"link: {{down: {{{link}}}}}\nimpairments: [{{from: 1s, to: 2s, down: {{{dip}}}}}]"
    left = departures(offer(text, 400, 100))
    assert max(left_s for came_s, left_s in left if came_s < 2) < 2.1
    assert sum(came_s >= 2 for came_s, _ in left) == 200 and sum(1.04 < left_s < 2 for _, left_s in left) <= 12
    assert "queue" not in link or sum(2 <= left_s < 2.02 for _, left_s in left) < 40


def test_a_full_queue_does_not_carry_a_fast_second_into_a_slow_one(offer):
    text = "link: {down: {rate: 800kbit, queue: 2s}}\nimpairments: [{from: 4s, to: 5s, down: {rate: 80kbit}}]"
    seconds = Counter(int(left_s - 1e-6) for _, left_s in departures(offer(text, 1400, 200)))
    assert [seconds[second] for second in range(3, 7)] == pytest.approx([100, 10, 100, 100], abs=1)


@pytest.mark.parametrize(("dip", "engine"), [("rate: 1kbit", "userspace"), ("rate: 400kbit", "netem")])
def test_netem_is_not_chosen_for_a_rate_that_its_queue_would_carry_over_and_warns_if_asked_for(tmp_path, dip, engine):
    scenario = load_scenario(
        write_scenario(tmp_path, f"duration: 9s\nimpairments: [{{from: 1s, to: 2s, down: {{{dip}}}}}]")
    )
    assert netem_or_userspace("auto", scenario, True, "").engine == engine
    assert (CARRIED_OVER in netem_or_userspace("netem", scenario, True, "").notes) == (engine == "userspace")
