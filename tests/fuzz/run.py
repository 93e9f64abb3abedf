"""Fuzzes one parser with atheris, which must be installed: python -m tests.fuzz.run TARGET SECONDS

An input that fails is written to found/TARGET/, where the tests replay it.
"""

import sys
import tempfile
from pathlib import Path

import atheris

if __name__ == "__main__":
    with atheris.instrument_imports(include=["testbed"]):
        from tests.fuzz.targets import TARGETS

    name, seconds = sys.argv[1:]
    target, seeds = TARGETS[name]
    (found := Path(__file__).with_name("found") / name).mkdir(parents=True, exist_ok=True)
    (corpus := Path(tempfile.gettempdir(), "qoe-testbed-fuzz", name)).mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
    flags = f"-max_total_time={seconds}", "-timeout=30", "-max_len=4096", "-report_slow_units=30"
    atheris.Setup([sys.argv[0], str(corpus), f"-artifact_prefix={found}/", *flags], target)
    atheris.Fuzz()
