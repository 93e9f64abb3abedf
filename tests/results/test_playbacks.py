"""Playbacks as users hand them in, and as they go out for P.1203."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.errors import InputError, InputWarning
from testbed.quality.playback import Playback, Segment, Stall
from testbed.results.p1203 import as_p1203
from testbed.results.playbacks import playback_from, playback_json, read_playbacks, read_rated
from testbed.results.ratings import RatedVideo, read_rated_videos
from tests.support import command

SEGMENT = {"duration_s": 8, "bitrate_kbps": 900, "width": 640, "height": 360, "fps": 30}
STALL = {"position_s": 2, "duration_s": 1}
BAD = [
    *(("vmaf", {"segments": [SEGMENT | {"vmaf": value}]}) for value in (101, -1, "high", True, float("nan"), [90])),
    *(("loss_pct", {"segments": [SEGMENT | {"loss_pct": value}]}) for value in (-0.1, "1%", float("inf"))),
    *(("loss_pct", {"loss_pct": value}) for value in (150, "none", {})),
    ("vmaf_vs_sent", {"segments": [SEGMENT | {"vmaf_vs_sent": 101}]}),
    *(("skips", {"stalls": [STALL | {"skips": value}]}) for value in ("yes", 1, [])),
    *(("screen", {"screen": value}) for value in ("big", "native", "0x0", 1080, [1920, 1080], "1920x", True)),
]


@pytest.mark.parametrize(("key", "change"), BAD)
def test_a_bad_value_is_refused_with_its_key_and_line(tmp_path, key, change):
    good = {"segments": [SEGMENT]}
    (path := tmp_path / "p.jsonl").write_text("\n".join(map(json.dumps, [good, good, good | change])))
    with pytest.raises(InputError, match=key) as refused:
        read_playbacks(path)
    assert refused.value.where == f"{path}:3"


def test_numbers_in_quotes_and_keys_in_camel_case_are_read(tmp_path):
    segment = {"durationS": "8", "Bitrate Kbps": "900", "width": "640", "height": 360, "fps": "29,97", "vmaf": ""}
    stall = {"position_s": " 2", "duration_s": "1.5", "skips": "TRUE"}
    (path := tmp_path / "p.json").write_text(json.dumps({"lossPct": "0.5", "segments": [segment], "stalls": [stall]}))
    meant = Playback("1", "pc", (Segment(8, 900, 640, 360, 29.97, "h264"),), (Stall(2, 1.5, True),), (1920, 1080), 0.5)
    assert read_playbacks(path)[0][0] == meant


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"stall": [STALL]}, "the playback has `stall`, which is not read, and no `stalls`"),
        ({"freezes": [STALL]}, "the playback has `freezes`, which is not read, and no `stalls`"),
        ({"loss": 2}, "no `loss_pct`"),
        ({"stalls": [STALL | {"skip": True}]}, "stall 1 has `skip`, which is not read, and no `skips`"),
        ({"segments": [SEGMENT | {"codecs": "hevc"}]}, "segment 1 has `codecs`"),
        ({"segments": [SEGMENT | {"stalls": [STALL]}]}, "`stalls` is not read in segment 1"),
        ({"codec": "hevc"}, "`codec` is not read beside `segments`"),
    ],
)
def test_a_key_that_was_meant_to_change_the_score_is_not_ignored(tmp_path, change, said):
    (path := tmp_path / "p.json").write_text(json.dumps({"segments": [SEGMENT]} | change))
    with pytest.raises(InputError, match=f":1: .*{said}"):
        read_playbacks(path)


@pytest.mark.parametrize("change", [{"stall": []}, {"stall": 1, "stalls": []}, {"seeks": 2}, {"audio_loss_pct": 1}])
def test_other_keys_are_ignored(tmp_path, change):
    (path := tmp_path / "p.json").write_text(json.dumps({"segments": [SEGMENT]} | change))
    assert read_playbacks(path)[0][0] == Playback("1", "pc", (Segment(8, 900, 640, 360, 30, "h264"),), (), (1920, 1080))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"segments": []\n/* none */}', ":2: not valid JSON"),
        ('{"segments": [', "ends too early"),
        ('{"segments": [], "stalls": [{}], "Stalls": [1]}', "`stalls` is given twice"),
        (json.dumps({"segments": [SEGMENT | {"bitrate_kbps": "1,500"}]}), "thousands or decimals"),
    ],
)
def test_a_mistake_in_typed_json_is_named(tmp_path, text, cause):
    (path := tmp_path / "p.json").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_playbacks(path)


def test_ratings_on_another_scale_need_it_given_and_are_brought_to_five(tmp_path):
    rated = [{"segments": [SEGMENT], "rating": rating} for rating in ("1", 5, 9)]
    (path := tmp_path / "p.json").write_text(json.dumps(rated))
    with pytest.raises(InputError, match="--scale=1-9"):
        read_rated(path)
    assert read_rated(path, "1-9")[1] == [1, 3, 5]


def test_rated_videos_are_found_under_other_names(tmp_path):
    (tmp_path / "a.mp4").touch()
    (path := tmp_path / "t.csv").write_text("SRC;video_name;MOS;CI\ns;a.mp4;3,5;0,2\ns;b.mp4;;\n;Mean;3,5;\n")
    with pytest.warns(InputWarning, match=":3: 1 row without a rating"):
        assert read_rated_videos(path) == [RatedVideo(tmp_path / "a.mp4", 3.5, "s")]


def test_what_is_written_is_what_is_read():
    segments = Segment(2, 500, 352, 288, 30, "h265", 88.5, 1.5, 70), Segment(3, 200, 176, 144, 15, "h264")
    playback = Playback("a", "tv", segments, (Stall(0, 1), Stall(2, 0.5, True)), (352, 288), 0.5)
    assert playback_from(json.loads(json.dumps(playback_json(playback)))) == playback
    assert playback_from({"segments": [SEGMENT]}).screen == (1920, 1080)


def test_a_segment_without_its_own_damage_has_the_playbacks():
    playback = playback_from({"segments": [SEGMENT, SEGMENT | {"vmaf_vs_sent": 40}], "vmaf_vs_sent": 90})
    assert [segment.vmaf_vs_sent for segment in playback.segments] == [90, 40]


@given(
    st.lists(
        st.builds(
            Segment,
            st.floats(0.001, 9),
            st.sampled_from([300, 900]),
            st.just(640),
            st.just(360),
            st.sampled_from([7.5, 25, 29.97]),
            st.sampled_from(["h264", "h265"]),
        ),
        min_size=1,
        max_size=5,
    ),
    st.floats(0.01, 1),
)
def test_p1203_gets_h264_a_whole_second_and_every_stall_within_what_it_scores(segments, share):
    length_s = sum(segment.duration_s for segment in segments)
    data, notes = as_p1203(Playback("a", "pc", tuple(segments), (Stall(share * length_s, 7), Stall(length_s, 9))))
    written = data["I13"]["segments"]
    frames_s = sum(int(segment["duration"] * segment["fps"]) / segment["fps"] for segment in written)
    assert frames_s + 1e-6 >= 1 and frames_s == pytest.approx(max(1, length_s), abs=0.14)
    assert {segment["codec"] for segment in written} == {"h264"}
    assert [length for position, length in data["I23"]["stalling"] if position <= int(frames_s + 1e-6)] == [0, 7, 9]
    assert any("h265" in note for note in notes) == any(segment.codec == "h265" for segment in segments)
    assert any("under a second" in note for note in notes) == (length_s < 1)


def test_the_export_says_what_it_changed_and_what_it_left_out(tmp_path):
    playbacks = [{"id": "new", "segments": [SEGMENT | {"codec": "hevc"}]}, {"id": "black", "segments": []}]
    (path := tmp_path / "p.json").write_text(json.dumps(playbacks))
    said = command("score", path, "--p1203", tmp_path / "out").stderr
    assert "h265 is written as h264" in said and "nothing played" in said
    assert len(list((tmp_path / "out").iterdir())) == 1
