"""Runs a short form of each shipped scenario with the installed command. Each must run, or name the command it lacks.

Where that is one of pip's, it is carried out, and the scenario must then run.
"""

import csv
import re
import subprocess
import sys
from pathlib import Path

from testbed.inputs import units
from testbed.inputs.document import as_written, read_document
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
    if done.returncode <= 1 and (summary := Path("every", name, "summary.csv")).exists():
        rows = list(csv.DictReader(summary.read_text().splitlines()))
        if rows and all(row["status"] == "done" for row in rows):
            return f"runs, with {sum(row['valid'] == 'true' for row in rows)} of {len(rows)} rows valid"
    return f"FAILS with status {done.returncode}: {done.stderr[-600:]}"


if __name__ == "__main__":
    failed = False
    for name, path in shipped("scenario").items():
        print(f"{name}: {(said := outcome(name, path))}", flush=True)
        failed |= "FAILS" in said
    sys.exit(failed)
