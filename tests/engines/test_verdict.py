"""The limits, each tried on evidence that was spoilt on purpose."""

import pytest

from testbed.engines.record import conclude
from testbed.engines.verdict import late_timers
from testbed.engines.virtual.simulation import evidence_of
from testbed.network.lateness import Lateness
from tests.support import SMALL_MEDIA

NARROW = "duration: 20s\nimpairments: [{from: 5s, to: 15s, down: {rate: 200kbit}}]"
LOSSY = "duration: 40s\nlink: {down: {loss: 5%}}"


def judged(bench, text, spoil):
    job = bench.job(SMALL_MEDIA + text, "virtual")
    evidence = evidence_of(job)
    spoil(evidence, evidence.router.tallies["bottleneck"]["down"])
    return conclude(job, evidence)


def late(worst_s=0.0, packets_late=0):
    return Lateness(20, 1000, packets_late, 0.0, {7: worst_s})


def slower(share):
    def spoil(_, tallies):
        for tally in tallies:
            tally.queued_s /= 1 - share

    return spoil


def lossless(_, tallies):
    for tally in tallies:
        tally.lost, tally.trials_lost = 0, [0, 0]


@pytest.mark.parametrize(
    ("text", "spoil", "reason", "kind"),
    [
        (
            NARROW,
            lambda e, _: setattr(e.router, "lateness", late(0.101)),
            "a timer of the link was 101 ms late in second 7",
            "late_timer",
        ),
        (
            NARROW,
            lambda e, _: e.lateness.update(server=late(0.3)),
            "a timer of the server was 300 ms late",
            "late_timer",
        ),
        (NARROW, lambda e, _: e.lateness.update(viewer=late(0.3)), "a timer of viewer was 300 ms late", "late_timer"),
        (
            NARROW,
            lambda e, _: setattr(e.router, "lateness", late(0.02, 11)),
            "1.1 % of its packets over 10 ms late",
            "late_packets",
        ),
        (NARROW, lambda e, _: setattr(e.router, "frames_lost", 1), "outside the link model", "lost_outside_link"),
        (NARROW, lambda e, _: e.socket_drops.update(viewer=2), "outside the link model", "socket_overflow"),
        (NARROW, lambda e, _: setattr(e.router, "largest_frame_bytes", 2962), "offload", "offload"),
        (NARROW, lambda e, _: setattr(e.router, "busy", 0.97), "ceiling", "router_overload"),
        (NARROW, slower(0.06), "from 5 to 15 s, carried 188 kbit/s when saturated, and 200 was asked", "link_rate"),
        (LOSSY, lossless, "lost 0 of", "link_loss"),
    ],
)
def test_past_a_limit_a_run_is_invalid_and_says_why(bench, text, spoil, reason, kind):
    record = judged(bench, text, spoil)
    assert (record.status, record.valid, len(record.problems)) == ("done", False, 1) and reason in record.problems[0]
    assert record.problem_kinds == [kind]


@pytest.mark.parametrize(
    ("text", "spoil"),
    [
        (NARROW, lambda e, _: setattr(e.router, "lateness", late(0.099, 10))),
        (NARROW, slower(0.04)),
        ("duration: 40s\nlink: {down: {loss: 0.1%}}", lossless),
    ],
)
def test_within_the_limits_it_is_valid(bench, text, spoil):
    assert judged(bench, text, spoil).valid


@pytest.mark.parametrize(
    "profile",
    [
        "loss: 30%, burst: 200",
        "rate: 5kbit, queue: 2s",
        "preset: gprs",
        "rate: 200kbit, duplicate: 30%, reorder: 30%, corrupt: 30%, delay: 50ms, jitter: 40ms, loss: 10%",
        "loss: {from: 0%, to: 100%}, rate: {from: 900kbit, to: 50kbit}",
        "trace: {file: bursty, time_unit: ms}",
    ],
)
def test_a_bad_network_is_a_result_and_not_a_fault(bench, profile):
    (bench.folder / "bursty").write_text("500\n" * 9 + "1400\n" * 14)
    run = bench.virtual(
        SMALL_MEDIA, f"duration: 40s\nimpairments: [{{from: 1s, to: 13s, every: 20s, down: {{{profile}}}}}]"
    )
    assert run.record.valid and run.measures["freezes"]


def test_link_csv_counts_overflow_apart_from_loss(bench):
    run = bench.virtual(SMALL_MEDIA, "duration: 30s\nlink: {down: {rate: 200kbit, loss: 10%, delay: 30ms}}")
    rows = [row for row in run.folder.link() if row.direction == "down"]
    packets, lost, overflow = (sum(getattr(row, name) for row in rows) for name in ("packets", "lost", "overflow"))
    assert lost / packets == pytest.approx(0.1, abs=0.025) and overflow > 2 * lost
    assert {(row.asked_kbps, row.asked_loss_pct, row.asked_delay_ms) for row in rows} == {(200, 10, 30)}
    assert all(row.saturated_kbps == pytest.approx(200) for row in rows[2:-1])


@pytest.mark.parametrize(("more", "valid"), [(0, True), (1, False)])
def test_a_packet_that_the_link_did_not_drop_may_not_be_lost(bench, more, valid):
    def spoil(evidence, tallies):
        evidence.datagrams["viewer"] = {"received": 10**6, "gaps": sum(tally.lost for tally in tallies) + more}

    assert judged(bench, LOSSY, spoil).valid == valid


def test_before_the_end_only_late_packets_that_no_rest_of_the_run_makes_up_for_count():
    assert not list(late_timers("server", Lateness(80, 1000, 80), 10))
    assert list(late_timers("server", Lateness(80, 1000, 81), 10))
