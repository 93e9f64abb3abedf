"""Users' rules and policies: fresh for each run and client, checked, and named when they fail."""

import os
import py_compile
import site
import sys
from contextlib import ExitStack

import pytest

import testbed
from testbed.engines.job import Job
from testbed.engines.user_code import process
from testbed.engines.user_code.classes import UserPolicies, UserRule
from testbed.engines.virtual.workers import simulate
from testbed.lab import parcels
from testbed.results.problems import RunError
from testbed.results.run import RunFolder
from testbed.scenario.imports import imports_of
from testbed.scenario.loading import load_scenario
from testbed.streaming.http.abr import Situation
from testbed.streaming.server.policies import Report
from tests.support import SMALL_MEDIA, command, need_namespaces, table, write_scenario

DASH = "duration: 6s\nserver: {protocol: dash}\nmedia: {size: 64x48, fps: 10, ladder: [60kbit, 120kbit]}\n"
RULE = "abr: 'mine.py:Mine'"
QUICK_RULE = "abr: {file: mine.py, class: Mine, timeout: 500ms}"
POLICY = SMALL_MEDIA + "duration: 3s\nserver: {adaptation: thin, policy: {file: mine.py, class: Mine, timeout: 1s}}"
# So many rungs that a rule can return what it has counted or drawn.
SITUATION = Situation(0.0, (1e5,) * 1000, 0.0, None, 0.0, 25.0, 2.0, ())


def rule_text(*body, top=""):
    lines = "".join(f"        {line}\n" for line in body)
    return f"import os, random, sys, time, numpy; {top}\nclass Mine:\n    def choose(self, situation):\n{lines}"


def policy_text(body):
    return f"import numpy, time\nclass Mine:\n    def __init__(self, rates): pass\n    def decide(self, r): {body}\n"


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def job_of(folder, text, repeat=1):
    plans = list(load_scenario(write_scenario(folder, f"repeat: {repeat}\n{text}")).plans())
    return Job(plans[-1], "virtual", RunFolder(folder / "run"), ())


def choices(job, calls=1):
    """Of each client's rule. They are called in turn, as in a run."""
    with ExitStack() as stack:
        rules = [UserRule(job, client.name, stack) for client in job.plan.settings.clients]
        return [rule.choose(SITUATION) for _ in range(calls) for rule in rules]


def failure(folder, text, key=RULE):
    write(folder, {"mine.py": text})
    with pytest.raises(RunError) as raised:
        choices(job_of(folder, f"{DASH}clients: [{{{key}}}]"))
    assert raised.value.kind == "user_code"
    return raised.value.cause


@pytest.mark.parametrize("abr", ["mine.py:Mine", "mine:Mine"])
def test_state_is_fresh_for_each_run_and_client(tmp_path, monkeypatch, abr):
    monkeypatch.syspath_prepend(tmp_path)
    counts = "Mine.seen += 1", "calls.append(1)", "helper.count += 1", "numpy.kept = getattr(numpy, 'kept', 0) + 1"
    text = rule_text(
        *counts, "return Mine.seen + len(calls) + helper.count + numpy.kept", top="import helper; calls = []"
    )
    write(tmp_path, {"mine.py": text + "    seen = 0\n", "helper.py": "count = 0"})
    job = job_of(tmp_path, f"{DASH}clients: [{{name: a, abr: '{abr}'}}, {{name: b, abr: '{abr}'}}]")
    assert choices(job, 2) == choices(job, 2) == [4, 4, 8, 8]


@pytest.mark.parametrize("draw", ["random.randrange(1000)", "numpy.random.randint(1000)"])
def test_draws_depend_only_on_the_repeat_and_the_client(tmp_path, draw):
    write(tmp_path, {"mine.py": rule_text(f"return {draw}")})
    one = f"{DASH}clients: [{{name: a, {RULE}}}]"
    both = choices(job_of(tmp_path, f"{DASH}clients: [{{name: b, {RULE}}}, {{name: a, {RULE}}}]"), 3)
    assert both[0::2] != both[1::2] == choices(job_of(tmp_path, one), 3) != choices(job_of(tmp_path, one, 2), 3)


def test_an_installed_library_is_imported_once_after_the_variables_that_the_code_sets(tmp_path, monkeypatch):
    library = f"import os\nRUNG = int(os.environ['RUNG'])\nwith open({str(tmp_path / 'log')!r}, 'a') as f: f.write('x')"
    text = rule_text("import heavy", "return heavy.RUNG", top="os.environ['RUNG'] = '7'")
    write(tmp_path, {"mine.py": text, "site-packages/heavy.py": library})
    monkeypatch.syspath_prepend(tmp_path / "site-packages")
    job = job_of(tmp_path, f"{DASH}clients: [{{{RULE}}}]")
    assert choices(job) + choices(job) + choices(job) == [7, 7, 7]
    assert (tmp_path / "log").read_text() == "x"


def test_no_library_is_imported_ahead_of_a_variable_whose_value_is_computed(tmp_path):
    write(tmp_path, {"a.py": "import os, scipy.stats", "b.py": "import os\nos.environ['A'] = str(1)\nimport scipy"})
    assert imports_of([tmp_path / "a.py"], site.getsitepackages()).libraries == ["scipy.stats"]
    assert imports_of([tmp_path / "b.py"], site.getsitepackages()).libraries == []


def test_a_run_without_users_code_starts_no_process(bench, monkeypatch):
    monkeypatch.setattr(process, "_template_for", None)
    assert bench.virtual(DASH).record.valid


@pytest.mark.parametrize(
    "value", ["150000", "-1", "1000", "1.5", "1.0", "True", "None", "'1'", "[1]", "numpy.True_", "numpy.float64(1)"]
)
def test_a_rule_that_returns_no_rung_fails_and_the_value_is_named(tmp_path, value):
    import numpy

    shown = repr(eval(value, {"numpy": numpy}))
    cause = failure(tmp_path, rule_text(f"return {value}"))
    assert "mine.py:Mine" in cause and f"returned {shown}, and must return a rung: an integer from 0 to 999" in cause


@pytest.mark.parametrize("value", ["float('nan')", "float('inf')", "-1", "1", "300", "1e12", "True", "None", "'3e5'"])
def test_a_policy_that_returns_no_rate_fails_and_the_value_is_named(tmp_path, value):
    write(tmp_path, {"mine.py": policy_text(f"return {value}")})
    with ExitStack() as stack, pytest.raises(RunError, match=f"returned {eval(value)!r}, and must return a rate in"):
        UserPolicies(job_of(tmp_path, POLICY), stack)((1e5, 3e5)).decide(Report(1.0, 3e5))


def test_a_policy_may_overshoot_its_steps_and_is_fresh_for_each_session(tmp_path):
    write(tmp_path, {"mine.py": policy_text("Mine.n += 1; return numpy.float32(5e4 * Mine.n)") + "    n = 0"})
    with ExitStack() as stack:
        make = UserPolicies(job_of(tmp_path, POLICY), stack)
        first, second = make((1e5, 3e5)), make((1e5, 3e5))
        assert [policy.decide(Report(1.0, 3e5)) for policy in (first, first, second)] == [5e4, 1e5, 5e4]


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("while True: pass", "timed out after 0.5 s"),
        ("time.sleep(999)", "timed out after 0.5 s"),
        ("sum(range(10**14))", "timed out after 0.5 s"),
        ("breakpoint()", "called breakpoint()"),
        ("input('rung?')", "called input()"),
        ("sys.exit()", "called sys.exit()"),
        ("os._exit(0)", "called os._exit(0)"),
        ("os.kill(os.getpid(), 11)", "signal 11"),
        ("raise KeyboardInterrupt", "KeyboardInterrupt"),
    ],
)
def test_a_rule_that_hangs_or_exits_is_named_with_its_line(tmp_path, line, said):
    folder = tmp_path / "é"
    cause = failure(folder, rule_text(line), QUICK_RULE if "timed" in said else RULE)
    assert "mine.py:Mine" in cause and said in cause
    assert cause.endswith(f'  File "{folder}/mine.py", line 4, in choose\n    {line}')


def test_an_import_that_hangs_is_refused_before_anything_is_written(tmp_path):
    write(tmp_path, {"mine.py": rule_text("return 0", top="time.sleep(999)")})
    path = write_scenario(tmp_path, f"{DASH}clients: [{{{QUICK_RULE}}}]")
    with pytest.raises(testbed.InputError, match=r'(?s)timed out.*mine.py", line 1, in <module>'):
        testbed.run(path, out=tmp_path / "o", engine="virtual")
    assert not (tmp_path / "o").exists()


def test_a_rule_that_raises_gives_its_own_frames_and_no_others(tmp_path):
    write(tmp_path, {"helper.py": "import statistics\ndef best(rates):\n    return statistics.fmean(rates)\n"})
    cause = failure(tmp_path, rule_text("return helper.best([])", top="import helper"))
    assert cause.splitlines()[0].startswith("viewer: mine.py:Mine: the ABR rule failed at 0.0 s: StatisticsError: ")
    assert cause.splitlines()[1:] == [
        f'  File "{tmp_path}/mine.py", line 4, in choose',
        "    return helper.best([])",
        f'  File "{tmp_path}/helper.py", line 3, in best',
        "    return statistics.fmean(rates)",
    ]


def test_a_failed_run_has_no_session(bench):
    write(bench.folder, {"mine.py": rule_text("return 0 if situation.rung is None else sys.exit(0)")})
    record = simulate(bench.job(f"{DASH}clients: [{{{RULE}}}]", "virtual"))
    assert (record.status, record.problem_kinds, record.outcomes) == ("failed", ["user_code"], {})


def test_a_file_that_a_rule_leaves_open_is_flushed(tmp_path):
    text = rule_text("log.write('kept')", "return 0", top="log = open(__file__ + '.log', 'w')")
    write(tmp_path, {"mine.py": text})
    choices(job_of(tmp_path, f"{DASH}clients: [{{{RULE}}}]"))
    assert (tmp_path / "mine.py.log").read_text() == "kept"


def test_stale_bytecode_is_ignored(tmp_path):
    write(tmp_path, {"mine.py": rule_text("return helper.RUNG", top="import helper"), "helper.py": "RUNG = 1"})
    before = (tmp_path / "helper.py").stat()
    py_compile.compile(tmp_path / "helper.py")
    write(tmp_path, {"helper.py": "RUNG = 2"})
    os.utime(tmp_path / "helper.py", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert choices(job_of(tmp_path, f"{DASH}clients: [{{{RULE}}}]")) == [2]


FOLDERS = {
    "a/mine.py": rule_text("import helper", "return numpy.int64(helper.RUNG)"),
    "a/helper.py": "from pathlib import Path\nRUNG = int((Path(__file__).parent / 'data' / 'rung').read_text())",
    "a/data/rung": "1",
    "b/mine.py": rule_text("return helper.RUNG", top="import helper"),
    "b/helper.py": "RUNG = 2",
    "c/mine.py": rule_text("return RUNG", top="from .inner.helper import RUNG"),
    "c/inner/helper.py": "RUNG = 3",
    "path/rules/__init__.py": "",
    "path/rules/mine.py": rule_text("return helper.RUNG", top="import helper"),
    "path/helper.py": "RUNG = 4",
}
CLIENTS = (
    "clients: [{name: a, abr: 'a/mine.py:Mine'}, {name: b, abr: 'b/mine.py:Mine'}, {name: c, abr: 'c/mine.py:Mine'},"
    " {name: d, abr: 'rules.mine:Mine'}]"
)


def test_each_rule_has_its_own_helper_here_and_on_another_machine(tmp_path, monkeypatch):
    write(tmp_path / "here", FOLDERS)
    monkeypatch.syspath_prepend(tmp_path / "here/path")
    job = job_of(tmp_path / "here", DASH + CLIENTS)
    assert choices(job) == [1, 2, 3, 4]
    packed, needed = parcels.pack_job(job)
    store = parcels.Store(tmp_path / "store")
    for parcel in needed:
        unfinished = store.begin()
        for name, path in parcel.files.items():
            parcels.append(unfinished, name, path.read_bytes())
        store.keep(unfinished, parcel.digest)
    (tmp_path / "here").rename(tmp_path / "gone")
    sys.path.remove(str(tmp_path / "here/path"))
    assert choices(Job.from_json(store.unpack_job(packed, tmp_path / "run"))) == [1, 2, 3, 4]


@pytest.mark.parametrize("server", ["{protocol: dash}", "{protocol: hls}"])
def test_the_first_call_knows_the_segments_duration(bench, server):
    write(bench.folder, {"mine.py": rule_text("print(repr(situation), file=open(__file__ + '.log', 'a'))", "return 1")})
    media = "media: {size: 64x48, fps: 10, ladder: [60kbit, 120kbit], segment: 3s, audio: none}"
    bench.virtual(f"duration: 6s\nserver: {server}\n{media}\nclients: [{{{RULE}, max_buffer: 20s}}]")
    first = eval((bench.folder / "mine.py.log").read_text().splitlines()[0])
    assert (first.segment_s, first.rung, first.buffer_s, first.max_buffer_s) == (3, None, 0, 20)
    assert first.rates_bps == pytest.approx((60e3, 120e3), rel=0.25) and first.throughputs_bps == ()


@pytest.mark.live
@pytest.mark.peers
@pytest.mark.parametrize(
    ("text", "code"),
    [(f"{DASH}clients: [{{{QUICK_RULE}}}]", rule_text("time.sleep(999)")), (POLICY, policy_text("time.sleep(999)"))],
    ids=["rule", "policy"],
)
def test_in_real_time_a_hang_fails_the_run_and_is_not_retried(tmp_path, text, code):
    need_namespaces()
    write(tmp_path, {"mine.py": code})
    done = command("run", write_scenario(tmp_path, text), "--no-report", "--out", tmp_path / "o", status=1)
    record = testbed.open_results(tmp_path / "o").run("run_r1").record()
    assert record.problem_kinds == ["user_code"] and 'mine.py", line 4' in done.stdout + done.stderr
    assert not any("user_code" in attempt["problem_kinds"] for attempt in record.attempts[:-1])
    assert [row["outcome"] for row in table(tmp_path / "o/summary.csv")] == [""]
