"""The built-in player on live streams: the origin's on the virtual clock, and manifests as other servers write them."""

import math
import re
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest

from testbed.protocols import dash
from testbed.protocols.presentation import Content, Form
from testbed.results.events import Latency, Segment, State
from testbed.streaming.http.track import Answer, MissingError
from tests.streaming.packages import Disk, play
from tests.support import SMALL_MEDIA

BOTH = pytest.mark.parametrize("protocol", ["dash", "hls"])
LINK = "link: {down: {rate: 3Mbit, delay: 20ms}}"


def live(bench, protocol, more="", duration="40s", live="true"):
    return bench.virtual(
        SMALL_MEDIA, f"duration: {duration}\nserver: {{protocol: {protocol}, live: {live}}}", LINK, more
    )


def behind_s(run):
    return {sample.time_s: sample.latency_ms / 1000 for sample in run.folder.host("viewer").latency()}


@BOTH
def test_on_a_clean_link_it_stays_three_segments_behind_and_on_the_best_rung(bench, protocol):
    run, on_demand = live(bench, protocol), live(bench, protocol, live="false")
    assert run.measures["freezes"] == 0 and not run.record.warnings and "latency_ms" not in on_demand.measures
    assert run.measures["latency_ms"] / 1000 == pytest.approx(6 + run.measures["startup_s"], abs=0.15)
    assert len(set(behind_s(run).values())) == 1 and len(behind_s(run)) >= 79
    assert run.measures["mos_ideal"] == on_demand.measures["mos_ideal"] < run.measures["mos"] + 0.15
    assert {segment["rung"] for segment in run.events("segment")[3:]} == {4}
    for segment in run.events("segment"):
        assert segment["time_s"] - segment["media_s"] == pytest.approx(behind_s(run)[20], abs=0.002)
    assert {request["status"] for request in run.events("request")[:-1]} == {200}


@BOTH
@pytest.mark.parametrize("latency_s", [5, 13, 50])
def test_it_joins_as_far_behind_as_it_is_told_whenever_it_starts(bench, protocol, latency_s):
    run = live(bench, protocol, f"clients: [{{latency: {latency_s}s, start: 3.3s}}]")
    assert latency_s <= run.measures["latency_ms"] / 1000 <= latency_s + 0.5 and run.measures["freezes"] == 0


@BOTH
def test_a_stall_adds_its_length_to_the_latency(bench, protocol):
    run = live(bench, protocol, "impairments: [{from: 11s, to: 21s, down: {loss: 100%}}]")
    (start_s, end_s), behind = run.record.freezes["viewer"][0], behind_s(run)
    assert behind[39] - behind[10] == pytest.approx(run.measures["frozen_s"], abs=0.002) and run.measures["jumps"] == 0
    assert behind[math.floor(end_s)] == pytest.approx(behind[10] + math.floor(end_s) - start_s, abs=0.002)


@BOTH
def test_an_outage_longer_than_the_window_ends_in_a_freeze_that_skips_and_is_no_fault_of_the_server(bench, protocol):
    run = live(bench, protocol, "impairments: [{from: 11s, to: 55s, both: {loss: 100%}}]", "140s")
    assert run.record.status == "done" and run.measures["jumps"] == run.measures["freezes"] == 1
    assert max(behind_s(run).values()) > 44 and 6 < behind_s(run)[139] < 7.5


class Server(Disk):
    """Segments of 2 s, of which number n is captured from second 2n - 100. Its encoder stops at `stop_s`."""

    stop_s, dead, window = math.inf, (0, 0), 8

    def made(self):
        return int((min(self.now_s, self.stop_s) + 100) // 2)

    async def sleep(self, seconds):
        await super().sleep(seconds)
        assert self.now_s < 500

    async def fetch(self, track, locator):
        self.asked.append((track, locator))
        self.now_s = (self.dead[1] if self.dead[0] <= self.now_s < self.dead[1] else self.now_s) + 0.05
        if not (found := re.search(r"(\d+)\.seg", locator.url)):
            return Answer(self.manifest().encode(), locator.url, 500)
        if not self.made() - self.window - 1 <= int(found[1]) < self.made():
            raise MissingError("status 404")
        return Answer(bytes(1000), locator.url, 1000)

    async def probe(self, data, duration_s):
        return Content(Form(64, 48, 10, "h264"), 2.0, 1000)


def date(time_s):
    return datetime.fromtimestamp(time_s, UTC).isoformat()


class Playlist(Server):
    off_s, end_s = 0.0, 30

    def manifest(self):
        first = self.made() - self.window
        lines = ["#EXTM3U", "#EXT-X-TARGETDURATION:2", f"#EXT-X-MEDIA-SEQUENCE:{first}"]
        for number in range(first, self.made()):
            # Encoders' dates wobble.
            dated = self.off_s is not None and date(2 * number - 100 + self.off_s + number % 3 / 100)
            lines += [*[f"#EXT-X-PROGRAM-DATE-TIME:{dated}"] * bool(dated), "#EXTINF:2,", f"{number}.seg"]
        return "\n".join([*lines, *["#EXT-X-ENDLIST"] * (self.now_s >= self.end_s)])


class Numbered(Server):
    end_s, starts_s = 30, (0,)

    def segments(self, start_s, until_s):
        return f'<SegmentTemplate media="$Number$.seg" duration="2" startNumber="{start_s // 2}"/>'

    def manifest(self):
        ends_s = [*self.starts_s[1:], math.inf]
        periods = "".join(
            f'<Period id="{start_s}" start="PT{start_s}S"><AdaptationSet mimeType="video/mp4">'
            f'<Representation id="r{start_s}" bandwidth="4000">{self.segments(start_s, until_s)}</Representation>'
            "</AdaptationSet></Period>"
            for start_s, until_s in zip(self.starts_s, ends_s, strict=True)
            if start_s < self.now_s + 104
        )
        kind = (
            f'"static" mediaPresentationDuration="PT{100 + self.end_s}S"' if self.now_s >= self.end_s else '"dynamic"'
        )
        times = f'availabilityStartTime="{date(-100)}" minimumUpdatePeriod="PT2S" timeShiftBufferDepth="PT16S"'
        return f"<MPD type={kind} {times}>{periods}</MPD>"


class Timeline(Numbered):
    def segments(self, start_s, until_s):
        first, after = max(start_s // 2, self.made() - self.window), int(min(until_s / 2, self.made()))
        steps = f'<S t="{2 * first - start_s + 7}" d="2" r="{after - first - 1}"/>' * (after > first)
        told = f'media="$Number$.seg" startNumber="{first}" presentationTimeOffset="7"'
        return f"<SegmentTemplate {told}><SegmentTimeline>{steps}</SegmentTimeline></SegmentTemplate>"


def follow(tmp_path, kind, **facts):
    facts.setdefault("stop_s", facts.get("end_s", kind.end_s))
    return play(tmp_path / "live", disk=type("Told", (kind,), facts))


@pytest.mark.parametrize(
    ("kind", "facts"),
    [
        (Playlist, {}),
        (Numbered, {}),
        (Timeline, {}),
        (Numbered, {"starts_s": (0, 96, 110, 120)}),
        (Timeline, {"starts_s": (0, 96, 110, 120)}),
    ],
)
def test_it_takes_each_segment_once_until_the_stream_ends(tmp_path, kind, facts):
    played = follow(tmp_path, kind, **facts)
    # One that goes by the clock learns of the end by asking for a segment too many.
    assert played.names("video") == [f"{number}.seg" for number in range(47, 65 + (kind is Numbered))]
    assert not (played.refusal or played.notices or played.viewing.freezes)
    assert all(6 <= sample.latency_ms / 1000 < 6.3 for sample in played.of(Latency))
    assert played.viewing.end.time_s == pytest.approx(36.15, abs=0.15)


@pytest.mark.parametrize("off_s", [None, -86_400, 3600])
def test_without_true_dates_there_is_no_latency_and_the_run_says_so(tmp_path, off_s):
    played = follow(tmp_path, Playlist, off_s=off_s)
    assert "no dates that fit" in played.notices and not played.viewing.freezes
    assert {sample.latency_ms for sample in played.of(Latency)} == {None}


class Jumping(Playlist):
    """The dates jump by `jump_s` at segment `cut`. Only the segments in `dated` have one, if that is set."""

    jump_s, cut, dated = 0.0, 55, None

    def manifest(self):
        if self.asked[-1][1].url.endswith("live"):
            return "#EXTM3U\n" + "".join(f"#EXT-X-STREAM-INF:BANDWIDTH={n}000\n{n}.m3u8\n" for n in (2, 4))
        first = self.made() - self.window
        lines = ["#EXTM3U", "#EXT-X-TARGETDURATION:2", f"#EXT-X-MEDIA-SEQUENCE:{first}"]
        for number in range(first, self.made()):
            date_s = 2 * number - 100 - max(0, self.jump_s)
            if number == self.cut:
                lines.append("#EXT-X-DISCONTINUITY")
            if number >= self.cut:
                date_s += self.jump_s
            if self.dated is None or number in (first, *self.dated):
                lines.append(f"#EXT-X-PROGRAM-DATE-TIME:{date(date_s)}")
            lines += ["#EXTINF:2,", f"{number}.seg"]
        if self.now_s >= self.end_s:
            lines.append("#EXT-X-ENDLIST")
        return "\n".join(lines)


def assert_latency_follows(played, captured_s):
    """Segments play for 2 s each, in the order of their requests. `captured_s` gives a segment's time by its number."""
    numbers = [int(name.partition(".")[0]) for name in played.names("video")]
    assert numbers == list(range(numbers[0], numbers[0] + len(numbers)))
    assert not played.viewing.freezes
    samples = played.of(Latency)
    # The player may join inside it.
    first = played.of(Segment)[0]
    for sample in samples:
        count, within_s = divmod(sample.time_s - (first.time_s + first.duration_s - 2), 2)
        expected_s = sample.time_s - captured_s(numbers[0] + int(count)) - within_s
        assert sample.latency_ms / 1000 == pytest.approx(expected_s, abs=0.01)
    assert len(samples) > 50


@pytest.mark.parametrize("jump_s", [2, 0.7, -5])
@pytest.mark.parametrize("cut", [49, 55])
@pytest.mark.parametrize("sparse", [False, True])
def test_latency_follows_the_date_of_the_segment_on_screen(tmp_path, jump_s, cut, sparse):
    played = follow(tmp_path, Jumping, jump_s=jump_s, cut=cut, dated=(cut,) if sparse else None)
    before_s = -100 - max(0, jump_s)
    assert_latency_follows(played, lambda number: 2 * number + before_s + (jump_s if number >= cut else 0))


@pytest.mark.parametrize("jump_s", [2, -4])
def test_a_switch_after_a_jump_of_the_dates_neither_repeats_nor_skips_a_segment(tmp_path, monkeypatch, jump_s):
    rule = SimpleNamespace(choose=lambda situation: int(situation.time_s > 16))
    monkeypatch.setattr("tests.streaming.packages.rule_of", lambda client: rule)
    disk = type("Told", (Jumping,), {"jump_s": jump_s, "stop_s": 30})
    played = play(tmp_path / "live", disk=disk)
    assert played.viewing.switches == 1
    before_s = -100 - max(0, jump_s)
    assert_latency_follows(played, lambda number: 2 * number + before_s + (jump_s if number >= 55 else 0))


def test_dates_that_jump_to_another_clock_give_no_latency(tmp_path):
    played = follow(tmp_path, Jumping, jump_s=-3600)
    latencies_ms = [sample.latency_ms for sample in played.of(Latency)]
    assert 6000 <= latencies_ms[0] < 6400
    assert latencies_ms[-1] is None
    assert "no dates that fit" in played.notices


class Produced(Timeline):
    """The second period was captured 3 s before the MPD's own time for it."""

    starts_s = (0, 110)

    def segments(self, start_s, until_s):
        early_s = 3 if start_s else 0
        reference = f'wallClockTime="{date(start_s - 100 + 4 - early_s)}" presentationTime="11"'
        return f"<ProducerReferenceTime {reference}/>{super().segments(start_s, until_s)}"


def test_latency_follows_each_periods_producer_reference_time(tmp_path):
    played = follow(tmp_path, Produced)
    assert_latency_follows(played, lambda number: 2 * number - 100 - (3 if number >= 55 else 0))


def test_a_frame_that_is_held_between_two_periods_goes_on_ageing(tmp_path):
    class Apart(Timeline):
        starts_s = (0, 114)

        def segments(self, start_s, until_s):
            return super().segments(start_s, 110 if until_s == 114 else until_s)

    played = follow(tmp_path, Apart)
    [freeze] = played.viewing.freezes
    for sample in played.of(Latency):
        if freeze.start_s < sample.time_s < freeze.end_s:
            assert sample.latency_ms / 1000 == pytest.approx(sample.time_s - 10, abs=0.01)
        else:
            assert 6 <= sample.latency_ms / 1000 < 6.3


def test_an_encoders_delay_is_in_the_latency_and_takes_nothing_from_the_buffer(tmp_path):
    played = follow(tmp_path, Playlist, off_s=-9)
    assert not played.viewing.freezes and 13 <= played.of(Latency)[-1].latency_ms / 1000 < 15.3


@pytest.mark.parametrize(
    ("kind", "said"), [(Playlist, "was not updated"), (Timeline, "was not updated"), (Numbered, "were missing")]
)
def test_a_stream_that_stops_at_its_server_is_told_from_a_dead_link(tmp_path, kind, said):
    stopped = follow(tmp_path, kind, stop_s=10, end_s=400)
    assert said in stopped.refusal and "not the network" in stopped.refusal and stopped.viewing.troubles[0].refused
    assert 16 < stopped.viewing.end.time_s < 21
    for until_s, skips in ((19, None), (60, True)):
        cut_off = follow(tmp_path, kind, dead=(10, until_s), end_s=80)
        assert not cut_off.refusal and len(cut_off.viewing.freezes) == 1 and cut_off.of(State)[2].skips is skips


def test_a_live_manifest_of_dash_ifs_has_the_segments_of_its_time(data):
    text = (data / "mpd/dynamic_low_latency.mpd").read_bytes()
    began_s = datetime.fromisoformat(re.search(rb'availabilityStartTime="(.*?)"', text)[1].decode()).timestamp()
    [period] = dash.parse(text, "http://server/live.mpd", began_s + 1e6)
    for told in (period.video[-1], period.video[-1].sound):
        assert told.live.in_parts and any(piece.start_s <= 1e6 < piece.end_s for piece in told.pieces)
        assert told.pieces[0].end_s > 1e6 - told.live.window_s
