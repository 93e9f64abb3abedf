"""The managed queues, on a clock of the test's own. Expected values are worked out from the RFCs."""

import math
import struct
import subprocess
import sys
from collections import Counter
from itertools import accumulate, pairwise
from statistics import fmean
from typing import NamedTuple

import pytest

from testbed.engines.choice import netem_or_userspace
from testbed.errors import InputError, MachineError
from testbed.network import ip_header
from testbed.network.link import Drop, LinkModel, Passage
from testbed.network.managed_link import ManagedLink
from testbed.network.meter import Meter
from testbed.network.queues.codel import Codel
from testbed.network.queues.fq_codel import FqCodel
from testbed.network.queues.pie import Pie
from testbed.network.queues.queue import Frame
from testbed.protocols import udp
from testbed.scenario.loading import load_scenario
from tests.support import write_scenario

AQMS = ["codel", "fq_codel", "pie"]


def filled(kind, target_s, frames, random=lambda: 0.5):
    drops = []
    queue = kind(target_s, random, lambda frame, drop: drops.append((frame, drop)))
    for frame in frames:
        queue.push(frame, False)
    return queue, drops


def burst(count, size=1514, flow="a", markable=False, at_s=0.0):
    return [Frame(at_s, size, flow, markable, number) for number in range(count)]


def signal_times(queue, drops, first_ms, last_ms):
    """When it drops or marks, if a frame is taken each tenth of a millisecond."""
    times_ms = []
    for tick in range(first_ms * 10, last_ms * 10):
        before = len(drops)
        frame = queue.pop(tick / 10_000)
        times_ms += [tick / 10] * (len(drops) - before + bool(frame and frame.marked))
    return times_ms


@pytest.mark.parametrize("kind", [Codel, FqCodel])
@pytest.mark.parametrize("markable", [False, True])
def test_codel_waits_an_interval_over_its_target_and_then_follows_the_control_law(kind, markable):
    queue, drops = filled(kind, 0.005, burst(6000, markable=markable))
    expected = list(accumulate((100 / math.sqrt(count) for count in range(1, 7)), initial=105))
    assert signal_times(queue, drops, 0, 500) == pytest.approx(expected, abs=0.25)
    assert [drop for _, drop in drops] == [Drop.AQM] * (0 if markable else 7)


@pytest.mark.parametrize(("again_ms", "count"), [(1000, 6), (3000, 1)])
def test_codel_takes_up_its_last_rate_only_within_16_intervals(again_ms, count):
    queue, drops = filled(Codel, 0.005, burst(5000))
    assert len(signal_times(queue, drops, 0, 600)) == 7
    for frame in burst(3000, at_s=again_ms / 1000):
        queue.push(frame, False)
    first, second, *_ = signal_times(queue, drops, again_ms, again_ms + 250)
    assert (first - again_ms, second - first) == pytest.approx((105, 100 / math.sqrt(count)), abs=0.25)


def test_codel_never_drops_while_no_more_than_a_frame_is_left():
    queue, drops = filled(Codel, 0.005, burst(1))
    for second in range(1, 20):
        queue.push(Frame(second - 1, 1514, "a", False), False)
        assert queue.pop(second)
    assert not drops


def test_fq_codel_shares_bytes_and_not_packets():
    queue, _ = filled(FqCodel, 0.005, burst(100, 1514, "large") + burst(300, 505, "small"))
    assert "".join(queue.pop(0).flow[0] for _ in range(12)) == "lsss" * 3


def test_fq_codel_serves_a_new_flow_first_but_lets_none_stay_new():
    queue, _ = filled(FqCodel, 0.005, burst(50, flow="bulk"))
    queue.pop(0), queue.pop(0)
    sent = []
    for _ in range(6):
        queue.push(Frame(0, 1514, "eager", False), False)
        sent.append(queue.pop(0).flow)
    assert sent[0] == "eager" and sent.count("bulk") >= 2


@pytest.mark.parametrize(("held", "dropped"), [(20, 10), (300, 64)])
def test_a_full_fq_codel_drops_half_of_its_longest_flow_from_the_head(held, dropped):
    queue, drops = filled(FqCodel, 0.005, burst(held, flow="long") + burst(held + 5, 100, "many"))
    queue.push(Frame(0, 100, "new", False), True)
    assert [(f.flow, f.cargo, drop) for f, drop in drops] == [("long", n, Drop.OVERFLOW) for n in range(dropped)]


def hold(queue, delay_s, updates, start=0):
    """PIE's chance after each update, while its frames have waited this long."""
    chances = []
    for update in range(start, start + updates):
        now_s = update * 0.015 + 0.001
        next(iter(queue.frames())).queued_s = now_s - delay_s
        queue.pop(now_s)
        chances.append(queue.chance)
    return chances[1:]


def test_pie_s_chance_takes_the_steps_of_the_rfc():
    queue, _ = filled(Pie, 0.015, burst(500))
    first = (0.125 * 0.1 + 1.25 * 0.115) / 2048
    chances = hold(queue, 0.115, 200)
    assert chances[:3] == pytest.approx([first, first + 0.0125 / 128, first + 0.0125 / 128 + 0.0125 / 32])
    for low, high, step in ((0.001, 0.01, 0.0125 / 8), (0.01, 0.1, 0.0125 / 2), (0.1, 0.98, 0.0125)):
        assert {round(b - a, 9) for a, b in pairwise(chances) if low <= a < high} == {round(step, 9)}
    assert chances[-1] > 1


def test_pie_s_chance_decays_by_a_64th_as_in_linux_and_only_on_an_empty_queue():
    queue, _ = filled(Pie, 0.015, burst(500))
    hold(queue, 0.115, 200)
    no_delay = hold(queue, 0, 4, 200)
    assert no_delay[2] == pytest.approx(no_delay[1] - 0.125 * 0.015)
    while queue.pop(203 * 0.015 + 0.002):
        pass
    queue.pop(204 * 0.015 + 0.001)
    assert queue.chance == pytest.approx((no_delay[2] - 0.125 * 0.015) * 63 / 64)


@pytest.mark.parametrize(("delay_s", "step"), [(0.249, 0.02), (0.251, 0.04), (1.0, 0.04)])
def test_pie_s_chance_rises_by_at_most_2_percent_over_10_and_by_linux_s_2_more_over_250_ms(delay_s, step):
    chances = hold(filled(Pie, 0.015, burst(50))[0], delay_s, 22)
    assert {round(b - a, 9) for a, b in pairwise(chances) if a >= 0.1} == {step}


def test_pie_adds_linux_s_2_percent_whole_while_its_own_steps_are_still_small():
    [first] = hold(filled(Pie, 0.015, burst(50))[0], 0.3, 2)
    assert first == pytest.approx(0.02 + (0.125 * 0.285 + 1.25 * 0.3) / 2048)


def test_pie_s_allowance_for_a_burst_lasts_while_nothing_leaves():
    queue, dropped = filled(Pie, 0.015, burst(50), lambda: 0.0)
    hold(queue, 0.3, 1)
    for frame in burst(10, at_s=0.5):
        queue.push(frame, False)
    assert queue.chance > 0.9 and not dropped


@pytest.mark.parametrize(("updates", "marks", "drops"), [(10, False, False), (12, True, False), (40, False, True)])
def test_pie_lets_150_ms_pass_and_marks_only_under_10_percent(updates, marks, drops):
    queue, dropped = filled(Pie, 0.015, burst(100), lambda: 0.0)
    hold(queue, 0.115, updates)
    for frame in (later := burst(1000, markable=True, at_s=(updates - 1) * 0.015 + 0.002)):
        queue.push(frame, False)
    assert (any(frame.marked for frame in later), bool(dropped)) == (marks, drops)


@pytest.mark.parametrize(("draw", "summed"), [(0.0, 0.85), (0.999, 8.5)])
def test_pie_spaces_its_drops_whatever_it_draws(draw, summed):
    queue, drops = filled(Pie, 0.015, burst(100), lambda: draw)
    hold(queue, 0.115, 20)
    for frame in burst(1000, at_s=0.29):
        queue.push(frame, False)
    assert {b.cargo - a.cargo for (a, _), (b, _) in pairwise(drops)} == {math.ceil(summed / queue.chance)}


class Sent(NamedTuple):
    flow: str
    arrived_s: float
    passage: Passage


def steady(flow, per_s, seconds, size=1000):
    return [(n / per_s, size, flow) for n in range(round(per_s * seconds))]


def timeline_of(folder, text):
    return load_scenario(write_scenario(folder, "duration: 100s\n" + text)).settings.timelines()["bottleneck"]["down"]


@pytest.fixture
def cross(tmp_path):
    def run(text, arrivals, ect=False, punctual=True):
        timeline = timeline_of(tmp_path, text)
        link, sent = ManagedLink(timeline, 1, meter := Meter(timeline)), []
        for time_s, size, flow in [*sorted(arrivals), (1e6, 0, None)]:
            while (punctual or not flow) and (due_s := link.due_s) < time_s:
                sent += (new := [Sent(*departure) for departure in link.dequeue(due_s)])
                assert not punctual or all(one.passage.leaves_s >= due_s for one in new)
            if flow:
                link.enqueue(time_s, size, flow, ect, flow)
        names = "packets", "lost", "overflow", "aqm_dropped"
        return sent, {name: sum(getattr(tally, name) for tally in meter.tallies) for name in names}

    return run


@pytest.mark.parametrize(
    "text",
    [
        "link: {down: {rate: 777kbit, delay: 31ms, loss: 3%, burst: 2}}",
        "link: {down: {rate: 777kbit, queue: 7packets}}\nimpairments: [{from: 1s, to: 2s, down: {rate: 53kbit}}]",
        "link: {down: {trace: t, delay: 10ms, queue: 20kB}}",
    ],
)
def test_without_an_aqm_it_does_what_the_link_model_does(cross, tmp_path, text):
    (tmp_path / "t").write_text("10\n10\n30\n41\n100\n")
    arrivals = steady("a", 131.3, 5)
    model = LinkModel(timeline_of(tmp_path, text), 1)
    outcomes = [model.offer(time_s, size) for time_s, size, _ in arrivals]
    sent, counts = cross(text, arrivals)
    expected = [found[0].leaves_s for found in outcomes if not isinstance(found, Drop)]
    assert [one.passage.leaves_s for one in sent] == pytest.approx(expected)
    assert counts["overflow"] == outcomes.count(Drop.OVERFLOW) > 0 and counts["lost"] == outcomes.count(Drop.LOST)


@pytest.mark.parametrize("aqm", AQMS)
def test_every_frame_is_counted_once_whatever_else_the_link_does_and_however_late_it_is_asked(cross, aqm):
    text = (
        f"link: {{down: {{rate: 2Mbit, aqm: {aqm}, delay: 30ms, jitter: 5ms, loss: 2%, duplicate: 2%, reorder: 2%,"
        " corrupt: 2%}}\nimpairments: [{from: 3s, to: 4s, down: {rate: 20kbit}}, {from: 5s, to: 6s, down: {aqm: none}},"
        " {from: 7s, to: 8s, down: {rate: none, delay: 5ms}}]"
    )
    arrivals = steady("a", 200, 10) + steady("b", 97, 10)
    sent, counts = cross(text, arrivals)
    assert all(counts.values())
    assert counts.pop("packets") == len(arrivals) == sum(counts.values()) + sum(not s.passage.copy for s in sent)
    assert sorted(cross(text, arrivals, punctual=False)[0], key=repr) == sorted(sent, key=repr)


@pytest.mark.parametrize(("aqm", "most_s"), [("codel", 0.03), ("fq_codel", 0.03), ("pie", 0.02)])
def test_the_delay_is_held_down_and_the_link_stays_busy(cross, aqm, most_s):
    sent, counts = cross(f"link: {{down: {{rate: 8Mbit, delay: 50ms, aqm: {aqm}, queue: 2s}}}}", steady("a", 1020, 30))
    late = [one for one in sent if 20 <= one.passage.leaves_s < 30]
    assert 0.004 < fmean(one.passage.leaves_s - one.arrived_s - 0.05 for one in late) < most_s
    assert len(late) == pytest.approx(10_000, rel=0.005) and not counts["overflow"]


@pytest.mark.parametrize("aqm", AQMS)
@pytest.mark.parametrize(("ecn", "ect"), [(True, True), (True, False), (False, True)])
def test_a_frame_is_marked_only_if_both_it_and_the_link_allow_that(cross, aqm, ecn, ect):
    sent, counts = cross(f"link: {{down: {{rate: 8Mbit, aqm: {aqm}, ecn: {ecn}}}}}", steady("a", 1020, 2), ect)
    assert any(one.passage.marked for one in sent) == (ecn and ect) == (not counts["aqm_dropped"])


def test_fq_codel_keeps_a_flood_from_a_flow_that_is_under_its_share(cross):
    sent, _ = cross("link: {down: {rate: 2Mbit, aqm: fq_codel}}", steady("flood", 1000, 5) + steady("thin", 90, 5))
    waits_s = [one.passage.leaves_s - one.arrived_s for one in sent if one.flow == "thin"]
    assert len(waits_s) == 450 and max(waits_s) <= 0.0161


def test_another_kind_of_queue_takes_over_the_frames_that_wait(cross):
    text = "link: {down: {rate: 800kbit, queue: 10s}}\nimpairments: [{from: 1s, down: {aqm: fq_codel, ecn: true}}]"
    sent, counts = cross(text, [*steady("old", 1000, 0.3), (1.005, 1000, "new")])
    assert Counter(one.flow for one in sent) == {"old": 300 - counts["aqm_dropped"], "new": 1}
    assert counts["aqm_dropped"] < 100 and next(s for s in sent if s.flow == "new").passage.leaves_s < 1.05


def test_a_mark_keeps_a_right_checksum_right_and_a_wrong_one_wrong():
    header = bytearray(udp.frame(("198.18.0.1", 1), ("198.18.1.1", 2), b"x"))
    for ecn, checksum in ((ecn, checksum) for ecn in (1, 2, 3) for checksum in (0, 1, 2, 0x1234, 0xFFFE)):
        header[15], header[24:26] = 0xB8 | ecn, checksum.to_bytes(2)
        marked = ip_header.marked(bytes(header))
        before, after = (sum(struct.unpack("!10H", frame[14:34])) % 0xFFFF for frame in (header, marked))
        assert marked[15] == 0xBB and before == after


def test_a_flow_is_its_addresses_protocol_and_ports_and_a_datagram_s_fragments_stay_together():
    ends = [(("198.18.0.1", source), (f"198.18.1.{host}", 9)) for source in (1, 2) for host in (1, 2)]
    assert len({ip_header.flow_of(udp.frame(*pair, data)) for pair in ends for data in (b"a", b"bb")}) == 4
    frame = udp.frame(*ends[0], b"a")
    first, last = frame[:20] + b"\x20\0" + frame[22:], frame[:20] + b"\0\xb9" + frame[22:34] + b"the rest"
    assert ip_header.flow_of(first) == ip_header.flow_of(last) and not ip_header.ecn_of(frame[:20])


def scenario_of(folder, text):
    return load_scenario(write_scenario(folder, f"duration: 9s\n{text}"))


@pytest.mark.parametrize(
    ("link", "warning"),
    [
        ("down: {aqm: codel}", "no queue forms"),
        ("down: {rate: 1Mbit, ecn: true}", "marks nothing"),
        ("down: {rate: 1Mbit, aqm: pie}, up: {ecn: true}", "marks nothing"),
        ("down: {rate: 100kbit, aqm: codel}", "overflows before codel"),
        ("down: {rate: 50Mbit, queue: 10ms, aqm: pie}", "overflows before pie"),
        ("down: {rate: 1Mbit}, both: {aqm: fq_codel, ecn: true}", None),
        ("both: {preset: edge, aqm: fq_codel}", None),
    ],
)
def test_a_key_that_can_have_no_effect_is_named(tmp_path, link, warning):
    assert [warning in said for said in scenario_of(tmp_path, f"link: {{{link}}}").warnings] == [True] * bool(warning)


def test_an_unknown_aqm_is_refused_with_the_nearest(tmp_path):
    with pytest.raises(InputError, match="fq_codel"):
        scenario_of(tmp_path, "link: {down: {rate: 1Mbit, aqm: fq-codel}}")


@pytest.mark.parametrize(
    ("text", "missing", "reason"),
    [
        ("link: {down: {rate: 5Mbit, aqm: pie}}", ["codel"], "the kernel has it"),
        ("link: {down: {rate: 5Mbit}}", ["htb"], "the kernel has it"),
        ("clients: [{link: {up: {rate: 5Mbit, aqm: pie}}}]", ["pie"], "sch_pie"),
        ("link: {down: {rate: 1Mbit, aqm: pie, delay: 9ms, reorder: 1%}}", [], "with `reorder`"),
        ("link: {down: {rate: 5Mbit}}\nimpairments: [{from: 2s, down: {aqm: pie}}]", [], "when `aqm` changes"),
    ],
)
def test_auto_takes_netem_only_where_it_can_do_the_queue(tmp_path, text, missing, reason):
    scenario = scenario_of(tmp_path, text)
    chosen = netem_or_userspace("auto", scenario, True, "", lambda: missing)
    assert reason in chosen.reason and (chosen.engine == "netem") == (reason == "the kernel has it")
    if "sch_" in reason:
        with pytest.raises(MachineError, match="modprobe"):
            netem_or_userspace("netem", scenario, True, "", lambda: missing)


def test_every_queue_is_loaded_before_a_run_so_that_no_window_waits_for_the_disk():
    program = "import sys; from testbed.engines.live.agent import warm_up; warm_up(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert {f"testbed.network.queues.{aqm}" for aqm in AQMS} <= set(loaded)
