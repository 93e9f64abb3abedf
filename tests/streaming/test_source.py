"""The tracker against streams whose losses and restarts are known by construction."""

from random import Random

import pytest

from testbed.streaming.source import Source


def followed(arrivals):
    """Each arrival is a time, an SSRC, a sequence number and a stamp. Gives the source, and the ticks by number."""
    ticks = {}
    source = Source(90_000, lambda item, time_s, number, at, lost: ticks.__setitem__(number, at))
    time_s, ssrc, sequence, stamp = arrivals[0]
    source.begin(time_s, ssrc, sequence % 2**16, stamp % 2**32, (sequence % 2**16, stamp % 2**32))
    for time_s, ssrc, sequence, stamp in arrivals:
        source.add(time_s, ssrc, sequence % 2**16, stamp % 2**32, None)
    source.settle()
    return source, ticks


def steady(numbers):
    """1000 packets a second, 40 to a picture."""
    return [(n / 1000, 7, 60_000 + n, n // 40 * 3600) for n in numbers]


@pytest.mark.parametrize("count", [2999, 32_767, 32_768, 40_000, 65_500, 65_535, 65_536, 65_537, 70_000, 300_000])
def test_an_outage_of_any_length_is_loss(count):
    source, ticks = followed(steady([*range(3000), *range(3000 + count, 3500 + count)]))
    assert (source.gaps.lost, source.gaps.bursts, source.duplicates, list(source.remarks())) == (count, 1, 0, [])
    assert ticks[source.highest] == (3499 + count) // 40 * 3600


@pytest.mark.parametrize("pause_s", [2, 60, 70, 600])
def test_a_sender_that_pauses_loses_nothing(pause_s):
    later = [(t + pause_s, ssrc, n, stamp + pause_s * 90_000) for t, ssrc, n, stamp in steady(range(3000, 3500))]
    source, _ = followed(steady(range(3000)) + later)
    assert (source.gaps.lost, list(source.remarks())) == (0, [])


def test_a_delay_that_falls_by_seconds_is_reordering():
    arrivals = sorted((time_s + 3 * (time_s < 5), *rest) for time_s, *rest in steady(range(9000)))
    source, ticks = followed(arrivals)
    assert (source.gaps.lost, source.duplicates, list(source.remarks())) == (0, 0, [])
    assert ticks == {60_000 + n: n // 40 * 3600 for n in range(9000)}


def constructed(seed):
    """The arrivals, and how many packets were lost and duplicated, and how often the sender began anew.

    The network spares the packets around a restart, where no receiver could tell what it did.
    """
    random = Random(seed)
    fps, most = random.choice([10, 25, 50]), random.choice([1, 4, 20])
    loss, copy, jitter_s = random.choice([0, 0.01, 0.2]), random.choice([0, 0.05]), random.choice([0, 0.005, 0.08])
    ssrc, sequence, offset = 1, random.getrandbits(16), random.getrandbits(32)
    outage = range(int(3.5 * fps), int(random.choice([3.5, 4, 5.5]) * fps))
    arrivals, lost, copies, restarts = [], 0, 0, 0
    for picture in range(11 * fps):
        if picture in (3 * fps, 6 * fps, 9 * fps):
            new_ssrc, jump = random.random() < 0.5, random.choice([0, random.randrange(4000, 65_000)])
            ssrc, sequence, restarts = ssrc + new_ssrc, sequence + jump, restarts + bool(new_ssrc or jump)
            offset += random.choice([0, random.randrange(10**7, 4 * 10**9)])
        spared = not 0.3 < picture / fps % 3 < 2.7 or picture > 10 * fps
        for _ in range(random.randint(1, most)):
            sequence += 1
            if not spared and (picture in outage or random.random() < loss):
                lost += 1
                continue
            count = 1 + (not spared and random.random() < copy)
            copies += count - 1
            for _ in range(count):
                time_s = picture / fps + random.random() * jitter_s * (not spared)
                arrivals.append((time_s, ssrc, sequence, offset + picture * 90_000 // fps))
    return sorted(arrivals, key=lambda arrival: arrival[0]), lost, copies, restarts


def test_loss_duplicates_and_restarts_are_those_that_were_made():
    for seed in range(100):
        arrivals, *made = constructed(seed)
        source, ticks = followed(arrivals)
        assert [source.gaps.lost, source.duplicates, source.restarts + source.new_ssrcs] == made, seed
        assert not source.strays and 10.8 < max(ticks.values()) / 90_000 < 11.1, seed
