"""What is not known is left empty, and what a player dropped is not scored as shown."""

import json

import pytest

from testbed.assessment import call, live
from testbed.assessment.experience import Basis, ClientRun, experience_of
from testbed.assessment.viewing import Viewing, of_segments
from testbed.quality.qoe import QoeWeights
from testbed.results.events import End, Latency, Notice, Segment, Start, State
from testbed.results.run import HostFolder
from testbed.scenario.schema import Settings
from testbed.streaming.watching.screen_log import dropped_share
from tests.support import SMALL_MEDIA, command


def scored(tmp_path, width=640, share=None):
    """Ten seconds of a third-party stream at 30 fps."""
    settings = Settings.model_validate({"name": "run", "duration": "10s", "server": {"protocol": "dash"}})
    segment = Segment(0.0, 0.0, 10.0, 0, 900.0, width, 360, 30.0, "h264")
    events = [Start(0.0, ""), State(0.0, "playing"), segment, End(10.0, 0, None, None, None, share)]
    session = ClientRun("run", settings, settings.clients[0], HostFolder(tmp_path), [], [])
    return experience_of(session, of_segments(events, settings.fluidity), Basis((1920, 1080), QoeWeights()))


def test_a_player_that_drops_half_of_its_frames_is_scored_at_half_the_frame_rate(tmp_path):
    whole = scored(tmp_path)
    halved = scored(tmp_path, share=dropped_share(150, 150))
    assert [segment.fps for segment in halved.playback.segments] == [15]
    assert halved.measures["mos"] < whole.measures["mos"]
    assert halved.measures["mos_ideal"] == whole.measures["mos_ideal"]


def test_a_video_of_unknown_size_has_no_mos(tmp_path):
    experience = scored(tmp_path, width=0)
    assert "mos" not in experience.measures
    assert [warning.kind for warning in experience.warnings] == ["size_unknown"]


def test_a_live_stream_without_times_of_capture_has_no_latency():
    viewing = Viewing(end=End(2.0, 0, None, None), behind=[Latency(1.0, None, 1.0)])
    measures = live.measures_of(viewing)
    assert (measures["live"], measures["latency_ms"], measures["latency_p95_ms"]) == (1, None, None)


@pytest.mark.parametrize(("down", "up", "latency_ms"), [("50ms", "45ms", 90), ("150ms", "5ms", None)])
def test_a_guessed_latency_is_kept_only_where_both_directions_take_as_long(bench, down, up, latency_ms):
    run = bench.virtual(
        SMALL_MEDIA, f"duration: 3s\nlink: {json.dumps({'down': {'delay': down}, 'up': {'delay': up}})}"
    )
    run.folder.host("viewer").write_call([])
    viewing = Viewing(
        end=End(3.0, 0, None, None), latencies=[(1.0, 90.0)], notices=[Notice(3.0, "", "latency_guessed")]
    )
    assert call.measures_of(viewing, run.folder, "viewer", [])["latency_ms"] == latency_ms


@pytest.mark.parametrize("name", ["capture", "measure"])
def test_an_analysis_is_not_written_over_a_runs_tables(tmp_path, name):
    (tmp_path / "events.jsonl").touch()
    assert "would be overwritten" in command(name, __file__, "--out", tmp_path, status=2).stderr
