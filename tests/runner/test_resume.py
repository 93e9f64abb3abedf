import shlex
import signal
import subprocess

import av
import numpy as np
import psutil
import pytest

from testbed.errors import InputError
from testbed.runner.experiment import run_scenarios
from testbed.runner.pool import Observer
from testbed.scenario.loading import load_scenario
from tests.support import (
    SMALL_MEDIA,
    TESTBED,
    alive,
    command,
    need,
    need_namespaces,
    started,
    table,
    wait_for,
    write_scenario,
)


def test_a_full_disk_keeps_the_finished_runs_and_resuming_gives_the_same_results(tmp_path):
    need("unshare", "mount")
    need_namespaces()
    path = write_scenario(tmp_path, SMALL_MEDIA + "duration: 10s\nrepeat: 12\nlink: {down: {loss: 2%}}")
    words = "run", str(path), "--engine", "virtual", "--no-report", "--out"
    command(*words, tmp_path / "roomy")
    (tmp_path / "disk").mkdir()
    run = shlex.join([*TESTBED, *words, "disk/o"])
    script = f"mount -t tmpfs -o size=400k none disk; {run}; status=$?; cp -a disk/o full; exit $status"
    done = subprocess.run(["unshare", "-Urm", "sh", "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 3 and "No space left" in done.stderr and "--resume" in done.stderr, done.stderr
    kept = {file: file.stat().st_mtime_ns for file in tmp_path.glob("full/runs/*/viewer/events.jsonl")}
    assert 0 < len(kept) < 12
    command(*words, tmp_path / "full", "--resume")
    assert table(tmp_path / "full/summary.csv") == table(tmp_path / "roomy/summary.csv")
    assert kept == {file: file.stat().st_mtime_ns for file in kept}


def test_a_changed_source_video_is_refused(tmp_path):
    def film(shade):
        with av.open(tmp_path / "mine.mkv", "w") as file:
            stream = file.add_stream("ffv1", rate=5, width=64, height=48)
            for _ in range(5):
                file.mux(stream.encode(av.VideoFrame.from_ndarray(np.full((48, 64, 3), shade, np.uint8))))
            file.mux(stream.encode())

    film(50)
    path = write_scenario(tmp_path, "duration: 4s\nmedia: {source: mine.mkv, size: 64x48}")
    words = "run", path, "--engine", "virtual", "--no-report", "--out", tmp_path / "o"
    command(*words)
    film(200)
    assert "source video" in command(*words, "--resume", status=2).stderr


def test_ctrl_c_keeps_the_finished_runs_and_resume_does_the_rest(tmp_path):
    words = (
        "run",
        write_scenario(tmp_path, SMALL_MEDIA + "duration: 40s\nrepeat: 6"),
        "--out",
        tmp_path / "o",
        "-j1",
        "--engine=virtual",
        "--no-report",
    )
    with started(*words) as process:
        [kept, *_] = wait_for(lambda: list(tmp_path.glob("o/runs/*/run.json")))
        children = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(signal.SIGTERM)
        assert process.wait(30) == 130 and "--resume" in process.stderr.read()
    wait_for(lambda: not alive(children), 10)
    first = kept.read_bytes()
    assert 1 <= len(table(tmp_path / "o/summary.csv")) < 6
    command(*words, "--resume")
    assert [row["run"] for row in table(tmp_path / "o/summary.csv")] == [f"run_r{n}" for n in range(1, 7)]
    assert kept.read_bytes() == first


def test_a_trace_that_changes_while_runs_are_made_stops_them(tmp_path):
    (tmp_path / "trace").write_text("0 1\n5 2\n")
    path = write_scenario(tmp_path, SMALL_MEDIA + "duration: 2s\nrepeat: 3\nlink: {down: {trace: trace}}")

    class Meddling(Observer):
        def finished(self, scenario, record):
            (tmp_path / "trace").write_text("0 1\n5 2\n" if record.repeat == 1 else "0 9\n5 2\n")

    with pytest.raises(InputError, match="has changed since the first run began"):
        run_scenarios([load_scenario(path)], tmp_path / "o", "virtual", 1, observer=Meddling())
    assert len(table(tmp_path / "o/summary.csv")) == 2


def test_runs_that_read_a_trace_differently_are_not_resumed(tmp_path):
    (tmp_path / "trace").write_text("t_start,t_end,kbps\n0,1,300\n5,6,600\n")
    path = write_scenario(tmp_path, SMALL_MEDIA + "duration: 2s\nlink: {down: {trace: trace}}")
    words = "run", path, "--engine", "virtual", "--no-report", "--out", tmp_path / "out", "--resume"
    command(*words)
    command(*words)
    # As the last release read it, without the ends.
    manifest = tmp_path / "out/manifest.json"
    manifest.write_text(manifest.read_text().replace("read as 2 s at", "read as 10 s at"))
    assert "reads a trace differently" in command(*words, status=2).stderr
