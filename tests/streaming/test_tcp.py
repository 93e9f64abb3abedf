"""Two ends of our TCP, joined in memory. The expected values are the RFCs'."""

import heapq
import math
from collections import Counter
from itertools import count, pairwise
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.protocols.tcp import CWR, ECE, MSS, RST, SYN
from testbed.streaming.tcp.algorithms import ALGORITHMS
from testbed.streaming.tcp.connection import Connection, Ending
from testbed.streaming.tcp.cubic import Cubic

CLIENT, SERVER = 0, 1
RTT_S = 0.1
ON_TIME, LOST = [(RTT_S / 2, False)], []


class Pair:
    """`fate` is given the time, the sender and a segment, and lists each copy's delay and whether it is marked."""

    def __init__(self, fate=lambda *_: ON_TIME, algorithm="reno", ecn=False):
        self.ends, self.got, self.log = [Connection(algorithm, ecn) for _ in "cs"], [bytearray(), bytearray()], []
        self.now_s, self.last_data_s, self._fate, self._flying, self._order = 0.0, 0.0, fate, [], count()
        self.ends[CLIENT].open(0.0)

    def write(self, side, data):
        self.ends[side].write(self.now_s, data)
        return self

    def run(self, until_s=math.inf):
        """Or until nothing is left to happen."""
        for _ in range(1_000_000):
            for side, end in enumerate(self.ends):
                for segment in end.outbox:
                    self.log.append((self.now_s, side, segment))
                    for delay_s, marked in self._fate(self.now_s, side, segment):
                        heapq.heappush(self._flying, (self.now_s + delay_s, next(self._order), side, segment, marked))
                end.outbox.clear()
            timed = min(self.ends, key=lambda end: end.deadline_s)
            next_s = min(timed.deadline_s, self._flying[0][0] if self._flying else math.inf)
            if next_s >= until_s:
                self.now_s = until_s if until_s < math.inf else self.now_s
                return self
            self.now_s = max(self.now_s, next_s)
            if timed.deadline_s == next_s:
                timed.on_timer(self.now_s)
                continue
            _, _, side, segment, marked = heapq.heappop(self._flying)
            if data := self.ends[1 - side].on_segment(self.now_s, segment, marked):
                self.got[1 - side] += data
                self.last_data_s = self.now_s
        raise AssertionError("it never ends")

    def data(self):
        """When the server sent which of its full segments."""
        return [(t, s.sequence // MSS) for t, side, s in self.log if side == SERVER and s.payload]

    def rounds(self, from_s=1.0):
        sent = Counter(int((time_s - from_s) / RTT_S + 0.25) for time_s, _ in self.data() if time_s >= from_s)
        return [sent[number] for number in range(max(sent) + 1)]

    def repeats(self):
        seen = set()
        return [(round(t, 3), number) for t, number in self.data() if number in seen or seen.add(number)]


def download(segments, fate=lambda *_: ON_TIME, until_s=math.inf, **options):
    """The server begins at second 1."""
    return Pair(fate, **options).run(1.0).write(SERVER, bytes(segments * MSS)).run(until_s)


def first_copy_of(*numbers, has=LOST):
    left = Counter(numbers)

    def fate(_, side, segment):
        if side == SERVER and segment.payload and left[number := segment.sequence // MSS] > 0:
            left[number] -= 1
            return has
        return ON_TIME

    return fate


@given(
    st.integers(0, 2**32),
    st.sampled_from(list(ALGORITHMS)),
    st.lists(st.tuples(st.sampled_from([CLIENT, SERVER]), st.integers(1, 60_000), st.floats(0, 3)), max_size=6),
    st.fixed_dictionaries(
        {
            "loss": st.tuples(*[st.sampled_from([0, 0.01, 0.1, 0.4, 0.7, 0.9])] * 2),
            "burst": st.sampled_from([0, 0.9]),
            "twice": st.sampled_from([0, 0.05, 0.6]),
            "marks": st.sampled_from([0, 0.05, 1]),
            "delay_s": st.sampled_from([0, 0.001, 0.05, 2]),
            "spread_s": st.sampled_from([0, 0.01, 0.3, 10]),
        }
    ),
)
def test_every_byte_arrives_once_and_in_order_and_then_all_falls_silent(seed, algorithm, writes, link):
    random, after_loss = Random(seed), [False, False]

    def fate(_, side, segment):
        after_loss[side] = random.random() < max(link["loss"][side], link["burst"] * after_loss[side])
        copies = 0 if after_loss[side] else 1 + (random.random() < link["twice"])
        marked = segment.capable and random.random() < link["marks"]
        return [(link["delay_s"] + link["spread_s"] * random.random() ** 4, marked) for _ in range(copies)]

    pair, written = Pair(fate, algorithm, bool(link["marks"])), [b"", b""]
    for side, size, pause_s in writes:
        written[side] += (data := random.randbytes(size))
        pair.write(side, data).run(pair.now_s + pause_s)
        assert written[side].startswith(pair.got[1 - side])
    pair.run()
    assert all(end.deadline_s == math.inf for end in pair.ends)
    assert all(written[side].startswith(pair.got[1 - side]) for side in (CLIENT, SERVER))
    if max(link["loss"]) <= 0.1 and not link["burst"]:
        assert pair.got == written[::-1]
    elif not any(end.ending for end in pair.ends):
        # Only a client with nothing to send can miss that the server has forgotten the handshake.
        assert pair.got[SERVER] == written[CLIENT]
        assert pair.got[CLIENT] == written[SERVER] or not (written[CLIENT] or pair.got[CLIENT])


def test_the_handshake_costs_a_round_trip():
    assert Pair().write(CLIENT, b"GET").run().last_data_s == pytest.approx(1.5 * RTT_S)


def syn_times_s(pair, end):
    return [time_s for time_s, side, segment in pair.log if side == end and segment.flags & SYN]


def test_a_syn_is_sent_again_and_given_up_as_in_linux():
    """ip-sysctl.rst: timeouts of 1, 1, 1, 1, 1, 2, 4 s and so on, the last SYN at 67 s, and the end at 131."""
    pair = Pair(lambda *_: LOST).run()
    assert syn_times_s(pair, CLIENT) == [0, 1, 2, 3, 4, 5, 7, 11, 19, 35, 67]
    assert (pair.now_s, pair.ends[CLIENT].ending) == (131, Ending.TIMED_OUT)


def test_a_syn_ack_is_sent_again_and_forgotten_as_in_linux():
    """ip-sysctl.rst: the last goes after 31 s, and the end is at 63. The client's data then meets a reset."""
    pair = Pair(lambda time_s, side, _: LOST if side == CLIENT and 0 < time_s < 64 else ON_TIME)
    pair.write(CLIENT, b"GET").run()
    after_s = [time_s - RTT_S / 2 for time_s in syn_times_s(pair, SERVER)]
    assert after_s == pytest.approx([0, 1, 3, 7, 15, 31], abs=0.01)
    assert pair.ends[CLIENT].ending is Ending.RESET and not pair.got[SERVER]


def test_each_syn_is_answered_and_starts_the_server_s_timer_again():
    """With the way back dead for 6 s, Linux 7.3 connected in second 7. For 8 s, it did in second 9."""
    pair = Pair(lambda time_s, side, _: LOST if side == SERVER and time_s < 8 else ON_TIME).run()
    assert {int(time_s) for time_s in syn_times_s(pair, SERVER)} == {0, 1, 2, 3, 4, 5, 7, 9}


def test_a_server_that_forgot_a_handshake_answers_the_next_syn():
    pair = Pair(lambda time_s, *_: LOST if 0 < time_s < 65 else ON_TIME).write(SERVER, b"hello").run()
    assert pair.got[CLIENT] == b"hello" and pair.last_data_s == pytest.approx(67 + 2 * RTT_S)


@pytest.mark.parametrize(("outage_s", "ending"), [(800, None), (1100, Ending.TIMED_OUT)])
def test_data_is_given_up_at_the_first_timeout_after_924_s(outage_s, ending):
    """As ip-sysctl.rst says of tcp_retries2."""
    pair = download(1, lambda time_s, *_: LOST if 1 <= time_s < outage_s else ON_TIME)
    assert pair.ends[SERVER].ending is ending and bool(pair.got[CLIENT]) == (ending is None)


def test_a_reset_crosses_the_link_and_a_lost_one_is_answered_again():
    resets = count()
    pair = download(1000, lambda _, __, segment: LOST if segment.flags & RST and not next(resets) else ON_TIME, 1.01)
    pair.ends[CLIENT].abort(pair.now_s)
    assert pair.run(1.09).ends[SERVER].ending is None
    assert pair.run(1.11).ends[SERVER].ending is Ending.RESET


def test_slow_start_begins_at_ten_segments_and_doubles():
    assert download(310).rounds() == [10, 20, 40, 80, 160]


def test_every_second_segment_is_acknowledged_and_a_lone_one_after_40_ms():
    pair = download(71).run(1.45)
    acks = [(time_s, s.ack // MSS) for time_s, side, s in pair.log if side == CLIENT and time_s > 1]
    assert [ack for _, ack in acks] == [*range(1, 17), *range(18, 71, 2), 71]
    assert acks[-1][0] - pair.last_data_s == pytest.approx(0.04)


@pytest.mark.parametrize(("algorithm", "share"), [("reno", 0.5), ("cubic", 0.7)])
def test_several_losses_in_a_window_are_mended_in_one_round_trip_and_lower_it_once(algorithm, share):
    pair = download(400, first_copy_of(10, 13, 16), algorithm=algorithm)
    assert pair.repeats() == [(1.2, 10), (1.2, 13), (1.2, 16)]
    assert pair.rounds()[2:4] == pytest.approx([20 * share] * 2, abs=1)


def test_a_repeat_that_is_lost_is_found_without_a_timeout():
    assert download(400, first_copy_of(10, 10)).repeats() == [(1.2, 10), (1.3, 10)]


def test_a_lost_tail_is_probed_after_two_round_trips():
    (probe_s, last), *others = download(10, first_copy_of(7, 8, 9)).repeats()
    assert (probe_s, last) == (pytest.approx(1.1 + 2 * RTT_S, abs=0.005), 9)
    assert [number for _, number in others] == [7, 8] and others[0][0] == pytest.approx(probe_s + RTT_S, abs=0.03)


def test_timeouts_double_up_to_two_minutes_and_it_starts_again_from_one_segment():
    pair = download(100, lambda time_s, *_: LOST if 1 <= time_s < 400 else ON_TIME)
    times_s = [time_s for time_s, number in pair.repeats() if number == 0]
    assert [b - a for a, b in pairwise(times_s)] == pytest.approx([0.6 * 2**n for n in range(8)] + [120, 120, 120])
    assert pair.rounds(times_s[-1] - 0.001)[:4] == [1, 2, 4, 5]


def test_a_timeout_that_a_sudden_delay_caused_is_undone():
    pair = download(400, lambda time_s, side, _: [(max(RTT_S / 2, 2.1 - time_s if time_s > 1.09 else 0), False)])
    assert {number for _, number in pair.repeats()} == {10} and pair.rounds(2.15)[0] >= 20


def test_a_segment_that_is_a_little_late_is_not_sent_again_once_reordering_is_known():
    pair = download(400, first_copy_of(12, 100, 200, has=[(RTT_S / 2 + 0.01, False)]))
    assert [number for _, number in pair.repeats()] == [12]


@pytest.mark.parametrize(("pause_s", "window"), [(0.1, 80), (0.7, 20), (5, 10)])
def test_after_a_pause_the_window_is_halved_for_each_timeout_down_to_the_first(pause_s, window):
    pair = download(70, until_s=1.2 + pause_s + 0.001)
    began_s = pair.now_s
    assert pair.write(SERVER, bytes(500 * MSS)).run().rounds(began_s)[0] == window


def test_a_window_that_is_not_used_does_not_grow():
    pair = Pair().run(1.0)
    for _ in range(200):
        pair.write(SERVER, bytes(MSS)).run(pair.now_s + RTT_S / 2)
    began_s = pair.now_s
    assert pair.write(SERVER, bytes(100 * MSS)).run(began_s + 0.001).rounds(began_s)[0] <= 10


def test_a_mark_halves_the_window_once_and_nothing_is_sent_again():
    pair = download(400, first_copy_of(10, 12, has=[(RTT_S / 2, True)]), ecn=True)
    assert not pair.repeats() and pair.rounds()[2:4] == pytest.approx([10, 10], abs=1)
    assert sum(bool(s.flags & CWR) for _, _, s in pair.log if s.payload) == 1 and not pair.log[-1][2].flags & ECE
    assert all(segment.capable == bool(segment.payload) for _, _, segment in pair.log)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_with_one_segment_lost_in_1000_the_mean_window_is_the_38_of_rfc_9438_table_1(algorithm):
    pair = download(20_000, first_copy_of(*range(50, 20_000, 1000)), algorithm=algorithm)
    rounds = pair.rounds()[len(pair.rounds()) // 3 : -2]
    assert sum(rounds) / len(rounds) == pytest.approx(38, rel=0.1)


def test_cubic_is_back_at_its_last_window_after_k_seconds_and_then_speeds_up():
    cubic, windows = Cubic(), []
    cubic.window = 1000.0
    cubic.congested()
    cubic.window = cubic.threshold
    for step in range(200):
        for _ in range(int(cubic.window)):
            cubic.grow(step * RTT_S, 1, RTT_S)
        windows.append(cubic.window)
    k_s = (1000 * 0.3 / 0.4) ** (1 / 3)
    for time_s in (2, 5, 9, 14, 18):
        assert windows[round(time_s / RTT_S)] == pytest.approx(0.4 * (time_s - k_s) ** 3 + 1000, rel=0.01)
