"""PSNR with SSIM beside ffmpeg; and how far `rossholm` is from the real PSNR, for each unit of "bits per frame".

Usage: python benchmarks/picture_measures.py VIDEO…
"""

import subprocess
import sys
from itertools import product
from pathlib import Path

import numpy as np
from harness import cost_of, header, row, workspace

from testbed.assessment.video_file import measure
from testbed.media.examining import EXPORTS, examine
from testbed.media.reading import VideoFile
from testbed.quality.fitting import agreement
from testbed.quality.noreference import Tally, rossholm

UNITS = {"bit": 1, "byte": 8, "kbit": 1000, "kB": 8000}


def ffmpeg(*words: object) -> None:
    subprocess.run(["ffmpeg", "-v", "error", "-y", *map(str, words)], check=True)


def speed(video: Path, folder: Path) -> None:
    once, coded = folder / "once.mp4", folder / "coded.mp4"
    ffmpeg("-i", video, "-an", "-c", "copy", once)
    ffmpeg("-i", once, "-preset", "veryfast", "-crf", 32, coded)
    header(["Times the video", "Ours, s", "ffmpeg, s", "Ours ÷ ffmpeg", "Ours, MB"])
    for times in (1, 10):
        pair = [folder / f"long-{path.name}" for path in (coded, once)]
        for short, long in zip((coded, once), pair, strict=True):
            ffmpeg("-stream_loop", times - 1, "-i", short, "-c", "copy", long)
        ours = [sys.executable, "-m", "testbed", "measure", pair[0], "--reference", pair[1], "--only", "psnr,ssim"]
        theirs = [
            "ffmpeg",
            "-i",
            pair[0],
            "-i",
            pair[1],
            "-lavfi",
            "[1]split[a][b];[0][a]psnr[c];[c][b]ssim",
            "-f",
            "null",
            "-",
        ]
        (ours_s, ours_mb), (theirs_s, _) = (min(cost_of(*words) for _ in range(3)) for words in (ours, theirs))
        row(times, f"{ours_s:.2f}", f"{theirs_s:.2f}", f"{ours_s / theirs_s:.2f}", f"{ours_mb:.0f}")


def rossholm_error(videos: list[Path], folder: Path) -> None:
    source, coded, tallies, real = folder / "source.mkv", folder / "small.mp4", [], []
    for video, (size, rates) in product(videos, (("176x144", (30, 60, 120)), ("352x288", (60, 120, 200)))):
        for start_s, fps in product((0, 12), (7.5, 15)):
            ffmpeg(
                "-stream_loop",
                3,
                "-i",
                video,
                "-ss",
                start_s + 1,
                "-t",
                4,
                "-an",
                "-s",
                size,
                "-r",
                fps,
                "-c",
                "ffv1",
                source,
            )
            for kbps in rates:
                ffmpeg("-i", source, "-profile:v", "baseline", "-b:v", f"{kbps}k", coded)
                tallies.append(whole := Tally())
                for picture in VideoFile(coded, EXPORTS).pictures():
                    whole.add(examine(picture.coded, 1 / fps, picture.bytes))
                real.append(measure(coded, source, ["psnr"]).summary["psnr_y"])
    print(f"\n{len(real)} clips, with a real PSNR from {min(real):.1f} to {max(real):.1f} dB.\n")
    header(["Unit", "Mean error, dB", "RMSE, dB", "Pearson"])
    for name, bits in UNITS.items():
        predicted = np.array([rossholm(tally, bits)["psnr"] for tally in tallies])
        found = agreement(predicted, real)
        row(name, f"{np.mean(predicted - real):+.1f}", f"{found.rmse:.1f}", f"{found.pearson:.2f}")


if __name__ == "__main__":
    with workspace() as place:
        speed(Path(sys.argv[1]), place)
        rossholm_error(list(map(Path, sys.argv[1:])), place)
