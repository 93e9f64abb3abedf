"""Run by tests/newest.sh, on the newest Python: it needs an older one beside it, and a package index."""

import json
import os
import subprocess
import sys
from importlib.metadata import version

from testbed.lab.build import code_digest
from testbed.lab.install import install
from testbed.lab.inventory import load_inventory

TELL = "import av, sys; from testbed.lab.build import code_digest as c; print(*sys.version_info[:2], c())"


def test_setup_works_on_a_host_whose_python_is_too_old_for_this_pyav(tmp_path, monkeypatch):
    # An old pip has deprecations of its own.
    monkeypatch.delenv("PYTHONWARNINGS")
    # Stands for a PyAV that has no wheel for the host's Python.
    monkeypatch.setattr("testbed.lab.install.version", lambda name: "999" if name == "av" else version(name))
    host = {"roles": "worker", "python": os.environ["OLDEST_PYTHON"], "folder": str(tmp_path)}
    (path := tmp_path / "inventory.yaml").write_text(json.dumps({"hosts": {"old": host}}))
    install(load_inventory(path), "old")
    *python, code = subprocess.check_output([tmp_path / "venv/bin/python", "-P", "-c", TELL], text=True).split()
    assert python == ["3", "11"] and sys.version_info > (3, 12)
    assert code == code_digest()
