"""What was on screen: rebuilt, aligned with the source, and scored."""

import json
import shutil
import subprocess
from dataclasses import replace
from itertools import pairwise

import av
import numpy as np
import pytest

from testbed.assessment.pictures.film import write_film
from testbed.assessment.pictures.stored import screen_of
from testbed.media import cache
from testbed.media.examining import luma_of
from testbed.scenario.loading import load_scenario
from tests.support import SMALL_MEDIA, command, need, table, write_scenario

BITS, FPS, LENGTH = 6, 10, 50


@pytest.fixture
def numbered(tmp_path):
    """5 s in which each picture shows its own number, as bars."""
    random = np.random.RandomState(1)
    with av.open(tmp_path / "numbered.mkv", "w") as file:
        video, audio = file.add_stream("ffv1", rate=FPS, width=192, height=96), file.add_stream("flac", 32_000)
        for number in range(LENGTH):
            bars = np.repeat([200 if number >> bit & 1 else 50 for bit in range(BITS)], 32) + random.randint(
                -25, 25, (96, 192)
            )
            file.mux(video.encode(av.VideoFrame.from_ndarray(bars.astype(np.uint8), "gray")))
        tone = (np.sin(np.arange(160_000) * 0.1) * 9000).astype(np.int16).repeat(2)
        sound = av.AudioFrame.from_ndarray(tone[None], "s16", "stereo")
        sound.sample_rate, sound.pts = 32_000, 0
        file.mux([*video.encode(), *audio.encode(sound), *audio.encode()])


def number_of(frame):
    return sum(int(part.mean() > 125) << bit for bit, part in enumerate(np.array_split(luma_of(frame), BITS, axis=1)))


def screen(bench, run):
    [condition] = load_scenario(bench.folder / "scenario.yaml").conditions
    return screen_of(replace(run.record, settings=condition.data), run.folder, condition.settings.clients[0])


LADDER = "[300kbit, {bitrate: 100kbit, size: 96x48, fps: 5}]"
MEDIA = f"media: {{source: numbered.mkv, size: 192x96, fps: 10, b_frames: 2, ladder: {LADDER}}}"
TROUBLE = "link: {both: {delay: 10ms}}\nimpairments: [{from: 3s, to: 7s, down: {rate: 250kbit, loss: 4%}}]"


@pytest.mark.parametrize(
    "more", ["{adaptation: switch}", "{adaptation: thin}", "{adaptation: transcode}", "{}\nclients: [{repair: pli}]"]
)
def test_under_loss_switches_and_loops_each_moment_meets_the_source_picture_of_that_moment(bench, numbered, more):
    run = bench.virtual(MEDIA, TROUBLE, f"duration: 22s\nserver: {more}")
    ticks = [(t.time_s, number_of(t.shown.frame), number_of(t.source), t.fresh) for t in screen(bench, run).ticks()]
    first_s = ticks[0][0]
    assert [source for _, _, source, _ in ticks] == [round((time_s - first_s) * FPS) % LENGTH for time_s, *_ in ticks]
    assert [shown for _, shown, _, fresh in ticks if fresh] == [
        round(p["media_s"] * FPS) % LENGTH for p in run.events("picture")
    ]
    assert all(shown == (source if fresh else before[1]) for before, (_, shown, source, fresh) in pairwise(ticks))
    assert len(ticks) == pytest.approx((22 - first_s) * FPS, abs=1) and run.measures["freezes"]
    assert len(run.folder.host("viewer").adaptations()) > 1


@pytest.mark.live
@pytest.mark.peers
def test_in_a_stall_the_source_waits_with_the_picture_and_the_sound_is_silent(bench, numbered):
    outage = "link: {down: {rate: 2Mbit}}\nimpairments: [{from: 2s, to: 5s, down: {loss: 100%}}]"
    viewer = "clients: [{buffer: 1s, max_buffer: 2s, abr: throughput}]\nserver: {protocol: dash}\nduration: 11s"
    run = bench.live(MEDIA.replace("b_frames", "segment: 1s, b_frames"), outage, viewer)
    ticks = [(number_of(t.shown.frame), number_of(t.source), t.fresh) for t in screen(bench, run).ticks()]
    assert all(shown == source if fresh else source - shown in (0, 1) for shown, source, fresh in ticks)
    steps = [(b[1] - a[1]) % LENGTH for a, b in pairwise(ticks)]
    assert set(steps) == {0, 1} and steps.count(0) == pytest.approx(run.measures["frozen_s"] * FPS, abs=3)
    assert run.measures["switches"] and run.measures["frozen_s"] > 0.5
    write_film(screen(bench, run), film := bench.folder / "seen.mp4")
    with av.open(film) as file:
        assert [number_of(frame) for frame in file.decode(video=0)] == [shown for shown, _, _ in ticks]
    with av.open(film) as file:
        loud = [np.abs(frame.to_ndarray()).max() > 0.05 for frame in file.decode(audio=0)]
    assert loud.count(False) * 0.032 == pytest.approx(run.measures["frozen_s"], abs=0.5) and loud.count(True) > 100


def run_of(tmp_path, text, name="o", *flags):
    command("run", write_scenario(tmp_path, text), "--engine", "virtual", "--out", tmp_path / name, *flags)
    return table(tmp_path / name / "summary.csv")


def test_a_clean_run_scores_as_its_encoded_file_does(tmp_path, data):
    need("ffmpeg")
    source, reference = data / "video/bbb_skvideo.mp4", tmp_path / "reference.mkv"
    media = f"media: {{source: {source}, size: 320x180, fps: 25, bitrate: 200kbit}}\nmodels: [vmaf, psnr, ssim]"
    [row] = run_of(tmp_path, media + "\nduration: 4s\nclients: [{screen: 320x180}]", "o", "--no-report")
    count = len(table(tmp_path / "o/runs/run_r1/viewer/pictures.csv"))
    scale = "scale=320:180:flags=bicubic+accurate_rnd+bitexact"
    subprocess.run(
        ["ffmpeg", "-v", "error", "-i", source, "-an", "-vf", scale, "-frames", str(count), "-c", "ffv1", reference],
        check=True,
    )
    [[recipe]] = [cache.recipes_for(c.settings) for c in load_scenario(tmp_path / "scenario.yaml").conditions]
    found = json.loads(
        command(
            "measure",
            cache.prepare(recipe) / "clip.mp4",
            "--reference",
            reference,
            "--only",
            "psnr,ssim,vmaf",
            "--json",
        ).stdout
    )
    assert float(row["psnr_mean"]) == pytest.approx(found["psnr_y"], abs=0.01) and count > 40
    assert float(row["ssim_mean"]) == pytest.approx(found["ssim"], abs=0.001)
    assert float(row["vmaf_mean"]) == pytest.approx(found["vmaf"], abs=0.05)


def test_vmaf_follows_the_clients_screen_and_psnr_does_not(tmp_path):
    clients = "clients: [{name: window, buffer: 1s, screen: 128x96}, {name: large, buffer: 1s, screen: 384x288}]\n"
    text = SMALL_MEDIA.replace("300kbit", "60kbit") + clients + "models: [vmaf, psnr]\nduration: 2s"
    rows = {row["client"]: row for row in run_of(tmp_path, text, "o", "--no-report")}
    assert float(rows["large"]["vmaf_mean"]) < float(rows["window"]["vmaf_mean"]) - 10
    assert rows["large"]["psnr_mean"] == rows["window"]["psnr_mean"]


@pytest.mark.parametrize("codec", ["h264", pytest.param("h265", marks=pytest.mark.peers)])
def test_with_concealment_the_picture_scores_fall_with_loss(tmp_path, codec, no_figures):
    text = f"media: {{size: 160x128, bitrate: 400kbit, codec: {codec}}}\n"
    text += "clients: [{on_loss: conceal, screen: 160x128}]\nduration: 10s\n"
    text += "models: [fluidity, psnr, ssim, vmaf]\nlink: {down: {loss: $loss}}\nsweep: {loss: [0%, 2%, 10%]}"
    rows = run_of(tmp_path, text, "o", *["--no-report"] * (codec == "h265"))
    for name in ("mos", "psnr", "ssim", "vmaf"):
        assert all(float(a[f"{name}_mean"]) > float(b[f"{name}_mean"]) for a, b in pairwise(rows)), name
    if codec == "h264":
        assert (
            rows[1]["fluidity_mean"] == "95" and (tmp_path / "o/report.html").read_text().count("data:image/jpeg") >= 3
        )


def test_rescore_gives_what_the_run_would_have_and_checks_media_that_it_makes_again(tmp_path, numbered, monkeypatch):
    monkeypatch.setenv("TESTBED_CACHE", str(own := tmp_path / "cache"))
    text = "media: {source: numbered.mkv, size: 192x96, bitrate: 300kbit}\nduration: 6s\nlink: {down: {loss: 3%}}"
    others = ["psnr", "qoe", "ries-content", "ries-motion", "rossholm", "blockiness"]
    whole = run_of(tmp_path, f"{text}\nmodels: [fluidity, {', '.join(others)}]", "whole", "--no-report")
    run_of(tmp_path, text, "o", "--no-report")
    shutil.rmtree(own)
    moved = (tmp_path / "numbered.mkv").rename(tmp_path / "moved.mkv")
    words = "rescore", tmp_path / "o", "--no-report", *(f"--model={name}" for name in others)
    assert "--source" in command(*words, status=2).stderr
    assert "outside the range built for, since the bit rate is over" in command(*words, "--source", moved).stderr
    assert table(tmp_path / "o/summary.csv") == whole and all(whole[0][f"{name}_mean"] for name in others)
    traces = (
        sorted((tmp_path / name / "runs/run_r1/viewer/mos.csv").read_text().splitlines()) for name in ("o", "whole")
    )
    assert next(traces) == next(traces)
    record = tmp_path / "o/runs/run_r1/run.json"
    assert command("replay", record.parent, "--source", moved).stdout.strip().endswith("viewer/seen.mp4")
    record.write_text(record.read_text().replace(json.loads(record.read_text())["media"]["sha256"], "0" * 64))
    assert "is not what the run had" in command(*words[:3], "--model=ssim", "--source", moved, status=2).stderr
    assert table(tmp_path / "o/summary.csv") == whole


def test_a_run_names_its_own_source_though_its_clip_was_encoded_from_a_copy(tmp_path, numbered):
    text = "media: {source: NAME.mkv, size: 192x96, bitrate: 100kbit}\nduration: 3s"
    run_of(tmp_path, text.replace("NAME", "numbered"), "first", "--no-report")
    (tmp_path / "numbered.mkv").rename(tmp_path / "moved.mkv")
    run_of(tmp_path, text.replace("NAME", "moved"), "o", "--no-report")
    assert command("replay", tmp_path / "o/runs/run_r1").stdout.strip().endswith("seen.mp4")


def test_blockiness_goes_back_live_as_the_score(bench):
    media = SMALL_MEDIA.replace("300kbit", "60kbit")
    run = bench.virtual(
        media,
        "duration: 12s\nlink: {down: {loss: 10%}}",
        "clients: [{on_loss: conceal, feedback: rtsp, feedback_score: blockiness}]",
    )
    scores = [entry.score for entry in run.folder.host("viewer").feedback()]
    assert len(set(scores)) > 5 and 30 < min(scores) < max(scores) <= 100
