"""Past a limit, the refusal names it, and needs little memory and processor time."""

import asyncio
import resource
import subprocess
import sys

import pytest

from testbed.engines.live.roles.origin import Origin
from testbed.scenario.served_folder import ServedFolder
from testbed.streaming.http.cap import FEEDBACK_PATH
from tests import warm
from tests.study.served import call, serving
from tests.support import write_scenario

HEAD = "name: a\nduration: 10s\n"
HUNDRED = str(list(range(1, 101)))
ALIASES = "".join(f"x{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9) if n else 1}]\n" for n in range(12))
MERGES = "x0: &a0 {a: 1}\n" + "".join(f"x{n}: &a{n} {{<<: [{', '.join([f'*a{n - 1}'] * 9)}]}}\n" for n in range(1, 12))
TEMPLATE = '<MPD mediaPresentationDuration="P900D"><Period><AdaptationSet contentType="video"><Representation>'
TEMPLATE += '<SegmentTemplate duration="1" media="$Number$"/></Representation></AdaptationSet></Period></MPD>'
STUDY = "name: a\nconditions: [{name: a}, {name: b}]\nsources: [" + "{file: pattern, count: 1000}, " * 900 + "]"


LIMITS = {resource.RLIMIT_DATA: 700 << 20, resource.RLIMIT_CPU: 30}


def capped(*words):
    def cap():
        for kind, most in LIMITS.items():
            resource.setrlimit(kind, (most, most))

    return subprocess.run(words, capture_output=True, text=True, preexec_fn=cap)


CASES = {
    "size": ("check", HEAD + "#" * 1_000_000, "over 1 MB"),
    "nesting": ("check", "a: " + "[" * 400_000, "32 levels"),
    "values": ("check", "a: [" + "1," * 400_000 + "]", "50000 values"),
    "aliases": ("check", HEAD + ALIASES, "50000 values"),
    "merges": ("check", HEAD + MERGES, "cannot merge"),
    "conditions": (
        "check",
        HEAD + "seed: $a$b$c\nsweep:\n" + "".join(f"  {n}: {HUNDRED}\n" for n in "abc"),
        "100000 comb",
    ),
    "runs": ("check", HEAD + f"repeat: 101\nseed: $a$b\nsweep: {{a: {HUNDRED}, b: {HUNDRED}}}", "1000000 runs"),
    "swept text": ("check", HEAD + f"seed: {'$a' * 100_000}\nsweep: {{a: {'x' * 500_000}}}", "more than 50 MB"),
    "duration": ("check", "name: a\nduration: 25h", "to 24h"),
    "clients": ("check", HEAD + "clients: [" + "{}, " * 201 + "]", "200 clients"),
    "changes": (
        "check",
        "name: a\nduration: 24h\nimpairments: [{to: 5ms, every: 10ms, up: {loss: 1%}}]",
        "200000 times",
    ),
    "stimuli": ("study plan", STUDY, "100000 stimuli"),
    "playback": ("score", '{"segments": [], "stalls": [{"position_s": 0, "duration_s": 1e8}]}', "longer than a week"),
}


@pytest.mark.parametrize(("words", "text", "cause"), CASES.values(), ids=CASES)
def test_a_file_past_a_limit(tmp_path, words, text, cause):
    (path := tmp_path / "file").write_text(text)
    done = warm.run([*words.split(), path], limits=LIMITS)
    assert done.returncode == 2 and cause in done.stderr and len(done.stderr) < 500, done.stderr[-2000:]


@pytest.mark.parametrize("words", ["trace", "score", "study analyze"])
def test_a_huge_file_is_not_read(tmp_path, words):
    with (path := tmp_path / "file").open("wb") as file:
        file.truncate(50 * 10**9)
    done = warm.run([*words.split(), path], limits=LIMITS)
    assert done.returncode == 2 and "the file is over" in done.stderr, done.stderr


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        (f"dash.parse({TEMPLATE.encode()!r}, 'http://a/')", "more than 500000"),
        (r"hls.parse(b'#EXTM3U\n' + b'#EXTINF:1,\na\n' * 500_001, 'http://a/')", "more than 500000"),
        (r"""dash.parse(b'<!DOCTYPE a [<!ENTITY b "c">]><MPD/>', '')""", "DTDForbidden"),
        ("r = rtsp.Reader(); [r.feed(b'A' * 4096) for _ in range(10**6)]", "too long"),
        (r"rtsp.Reader().feed(b'PLAY a RTSP/1.0\r\nContent-Length: 999999999\r\n\r\n')", "too large"),
    ],
    ids=["dash", "hls", "entities", "rtsp head", "rtsp body"],
)
def test_a_manifest_or_message_past_a_limit(code, cause):
    said = capped(sys.executable, "-c", f"from testbed.protocols import dash, hls, rtsp; {code}").stderr.splitlines()[
        -1
    ]
    assert "MalformedError" in said and cause in said


def test_a_body_past_the_limit_of_the_origin(tmp_path):
    async def status_of(size):
        runner = await Origin(ServedFolder(tmp_path), False).start("127.0.0.1", 0)
        address = f"http://127.0.0.1:{runner.addresses[0][1]}{FEEDBACK_PATH}"
        try:
            return (await asyncio.to_thread(call, address, {"vsqm": 0, "kbps": 1, "ladder": [1], "x": " " * size}))[0]
        finally:
            await runner.cleanup()

    assert [asyncio.run(status_of(size)) for size in (60_000, 70_000)] == [200, 413]


def test_a_body_past_the_limit_of_a_studys_server(tmp_path):
    text = "media: {size: 64x48}\nsources: {file: pattern, duration: 500ms}\nconditions: [{name: a}]\nform: []"
    with serving(write_scenario(tmp_path, text), tmp_path) as served:
        assert [call(served.links[0] + "form", {"x": " " * size})[0] for size in (4_200_000, 4_000_000)] == [413, 200]
