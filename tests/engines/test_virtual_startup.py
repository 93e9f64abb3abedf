"""Connections on the virtual clock meet the link from their first packet."""

import pytest

from tests.support import SMALL_MEDIA

LINK = "link: {both: {rate: 5Mbit, delay: 20ms}}"
RTSP, INTERLEAVED, DASH = "server: {protocol: rtsp}", "clients: [{transport: tcp}]", "server: {protocol: dash}"


def after_an_outage(run, stream, outage_s, duration_s):
    outage = f"impairments: [{{to: {outage_s}s, both: {{loss: 100%}}}}]" if outage_s else ""
    return run(SMALL_MEDIA, LINK, stream, f"duration: {duration_s}s", outage)


@pytest.mark.parametrize("stream", [RTSP, INTERLEAVED, DASH])
def test_an_outage_delays_the_start_until_linux_s_next_syn(bench, stream):
    clear_s, short_s, long_s = (
        after_an_outage(bench.virtual, stream, outage_s, duration_s).measures["startup_s"]
        for outage_s, duration_s in ((0, 4), (3.5, 8), (8, 15))
    )
    assert (short_s - clear_s, long_s - clear_s) == pytest.approx((4, 11), abs=0.01)


@pytest.mark.live
@pytest.mark.peers
def test_the_start_after_an_outage_is_as_late_as_with_the_kernel_s_tcp(bench):
    """The kernel's timers may be an eighth late. Before Linux 6.5 the third SYN goes at 3 s too."""
    real, virtual = (after_an_outage(run, RTSP, 2.5, 6).measures["startup_s"] for run in (bench.live, bench.virtual))
    assert virtual == pytest.approx(real, abs=0.4)


def test_the_rtsp_player_cannot_connect_after_131_s(bench):
    [failure] = after_an_outage(bench.virtual, RTSP, 135, 140).events("failure")
    assert (failure["time_s"], failure["kind"]) == (131, "cannot_connect")


def test_the_http_player_connects_anew_after_131_s(bench):
    first, second, *_ = after_an_outage(bench.virtual, DASH, 135, 138).events("request")
    assert (first["time_s"], first["error"]) == (131, "Connection timed out")
    # Half a second later it begins again, and its fifth SYN comes after the outage. Then two round trips.
    assert second["time_s"] == pytest.approx(131.5 + 4 + 0.08, abs=0.02)


def test_a_lost_rtsp_reply_costs_a_timeout(bench):
    """The reply to DESCRIBE leaves at 100 ms. Linux waits at least 200 ms before it sends a lone segment again."""
    clear = bench.virtual(SMALL_MEDIA, LINK, "duration: 4s")
    lossy = bench.virtual(SMALL_MEDIA, LINK, "duration: 4s\nimpairments: [{from: 95ms, to: 105ms, down: {loss: 100%}}]")
    assert 0.2 < lossy.measures["startup_s"] - clear.measures["startup_s"] < 0.35


def test_rtsp_waits_in_a_full_queue(bench):
    """A burst leaves 2 s in the queue, which the first reply has to wait out."""
    text = "duration: 7s\nlink: {down: {rate: 1Mbit, queue: 5s}}\nclients: [{start: 1s}]"
    burst = "cross_traffic: [{protocol: udp, rate: 3Mbit, to: 1s}]"
    clear, full = (bench.virtual(SMALL_MEDIA, text, more).measures["startup_s"] for more in ("", burst))
    assert full - clear == pytest.approx(2, abs=0.15)


def test_random_loss_hits_rtsp_s_messages_too(bench):
    """A set-up has six replies, and all arrive at the first attempt in 0.6 ** 6 of the runs, which is 5 %."""
    text = "duration: 5s\nlink: {both: {delay: 20ms}}\nimpairments: [{to: 230ms, down: {loss: 40%}}]"
    clear_s = bench.virtual(SMALL_MEDIA, text.replace("40%", "0%")).measures["startup_s"]
    lossy_s = [bench.virtual(SMALL_MEDIA, text, f"seed: {seed}").measures["startup_s"] for seed in range(6)]
    assert sum(startup_s > clear_s + 0.1 for startup_s in lossy_s) >= 4
