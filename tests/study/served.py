"""A study's server, as a user starts it. Every vote that is cast here is marked synthetic."""

import csv
import io
import json
import subprocess
import urllib.error
import urllib.request
from contextlib import contextmanager
from dataclasses import dataclass

from tests.support import TESTBED, command, table

_direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
# What a page sends after a clean play of a clip of up to a minute.
CLEAN = {"record": {"stop": "ended", "samples": [[0, 0, 0, 0], [60, 60, 600, 0]]}}


@dataclass
class Served:
    process: subprocess.Popen
    progress: str
    links: list[str]
    said: str

    @property
    def port(self):
        return self.progress.split(":")[2].partition("/")[0]


@contextmanager
def serving(study, folder, *flags, port=0, rehearsal=True, env=None):
    """Unless it is a `rehearsal`, it may be looked at but not voted in."""
    words = [*TESTBED, "study", "serve", study, "--out", folder, "--port", port, *["--synthetic"] * rehearsal, *flags]
    with subprocess.Popen(list(map(str, words)), stderr=subprocess.PIPE, text=True, env=env) as process:
        try:
            said = []
            for line in process.stderr:
                said.append(line)
                if line.startswith("progress: "):
                    break
            assert said[-1].startswith("progress: "), "".join(said)
            progress, *links = (row["link"] for row in table(folder / "links.csv"))
            yield Served(process, progress, links, "".join(said))
        finally:
            process.kill()
        assert "Traceback" not in (rest := process.stderr.read()), rest


def call(address, body=None):
    """The status, and the body."""
    try:
        with _direct.open(address, None if body is None else json.dumps(body).encode(), 60) as response:
            return response.status, response.read()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, b""


def exported(folder):
    """The rows of the long export."""
    return list(csv.DictReader(io.StringIO(command("study", "export", folder).stdout)))


def state(link):
    return json.loads(call(link + "state")[1])


def vote(link, count=1, quality=4, form=None):
    """In a study with `watch_whole: false`. It stops at the last page."""
    call(link + "form", form or {})
    while count and (step := state(link).get("step")) is not None:
        for path, body in (
            ("clip", None),
            ("start", {}),
            ("finish", CLEAN),
            ("vote", {"revision": 0, "quality": quality}),
        ):
            assert call(f"{link}{step}/{path}", body)[0] == 200
        count -= 1
