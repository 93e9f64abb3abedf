"""What measuring VMAF adds to the encoding of a rendition.

Usage: python benchmarks/grading_cost.py VIDEO
"""

import sys
import time
from pathlib import Path
from statistics import fmean
from tempfile import mkdtemp

from harness import header, row, workspace

from testbed.inputs import units
from testbed.media import cache, grading
from testbed.media.clip import Clip
from testbed.media.encoding import encode
from testbed.media.grades import graded_size
from testbed.scenario.media import Media

if __name__ == "__main__":
    video = str(Path(sys.argv[1]).absolute())
    cases = [
        ("The pattern, 352×288", {}, "352x288"),
        ("The same", {}, "full"),
        ("The video, 640×360", {"source": video, "size": "640x360", "bitrate": "500kbit"}, "640x360"),
        ("The same", {"source": video, "size": "640x360", "bitrate": "500kbit"}, "full"),
        ("The video, 1920×1080", {"source": video, "size": "1920x1080", "fps": "24", "bitrate": "5Mbit"}, "full"),
    ]
    with workspace() as folder:
        header(["Media, 30 s", "`screen`", "Encoding, s", "VMAF, s", "VMAF ÷ encoding", "Its mean"])
        for name, keys, screen in cases:
            recipe = cache.recipe_for(Media.model_validate({"size": "352x288"} | keys), 30)
            size, place, began_s = (
                graded_size(recipe, units.screen(screen)),
                Path(mkdtemp(dir=folder)),
                time.perf_counter(),
            )
            encode(recipe, place)
            encoding_s = time.perf_counter() - began_s
            mean = fmean(grading.grade(Clip(place), size).vmaf)
            vmaf_s = time.perf_counter() - began_s - encoding_s
            row(name, f"`{screen}`", f"{encoding_s:.1f}", f"{vmaf_s:.1f}", f"{vmaf_s / encoding_s:.2f}", f"{mean:.1f}")
