"""Runs a short form of each shipped scenario with the installed command. Each must run, or name the command it lacks.

Where that is one of pip's, it is carried out, and the scenario must then run.
"""

import json
import re
import subprocess
import sys
from pathlib import Path

from testbed.inputs import units
from testbed.inputs.document import as_written, read_document
from testbed.results.problems import HOST_KINDS
from testbed.scenario.loading import load_scenario
from testbed.scenario.shipped_files import shipped


def shortened(path):
    """Quantities are tried at one value, and other things at all. The run lasts until all have joined."""
    settings, words = load_scenario(path).settings, ["repeat=1", "expect="]
    words += [f"duration={max(host.start_s for host in (*settings.clients, *settings.cross_traffic)) + 5:g}s"]
    for name, values in (read_document(path)[0].data.get("sweep") or {}).items():
        if isinstance(values, list) and name != "http" and all(units.quantity(as_written(value)) for value in values):
            words += [f"sweep.{name}=[{values[0]}]"]
    return [word for override in words for word in ("--set", override)]


def outcome(name, path, mended=False):
    words = ["testbed", "run", name, "--no-report", "--out", f"every/{name}", *shortened(path)]
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    mends = re.findall(r"^  mend: .*?run: (.*)", done.stderr, re.MULTILINE)
    if done.returncode == 3 and len(mends) == 1:
        if " pip install " not in mends[0] or mended:
            return f"lacks: {mends[0]}"
        subprocess.run(f"{mends[0]} -q", shell=True, check=True)
        return f"lacked an extra, and then {outcome(name, path, True)}"
    records = [json.loads(path.read_text()) for path in Path("every", name).glob("runs/*/run.json")]
    kinds = {kind for record in records for kind in record["problem_kinds"]}
    if records and all(record["status"] == "done" for record in records):
        if done.returncode == 0 and not kinds:
            return "runs"
        if done.returncode == 1 and kinds and kinds <= HOST_KINDS:
            return f"runs, but the host disturbed it: {', '.join(sorted(kinds))}"
    return f"FAILS with status {done.returncode}: {done.stderr[-600:]}"


if __name__ == "__main__":
    failed = False
    for name, path in shipped("scenario").items():
        print(f"{name}: {(said := outcome(name, path))}", flush=True)
        failed |= "FAILS" in said
    sys.exit(failed)
