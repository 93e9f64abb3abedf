"""`sweep: {NAME: {files: PATTERN}}`: which files are taken, what they are called, and what is refused."""

import json
import os
import runpy
import tracemalloc

import jsonschema
import pytest

from testbed.errors import InputError
from testbed.lab.parcels import check_portable
from testbed.scenario import file_set, plan, trace_formats
from testbed.scenario.loading import load_scenario
from tests.support import ROOT, write_scenario


def write_traces(folder, *names):
    """The first has 1 Mbit/s, the second 2, and so on."""
    for number, name in enumerate(names, 1):
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"0 {number}\n5 {number}\n10 {number}\n")


def loaded(folder, files, *overrides, trace="$trace", **beside):
    sweep = json.dumps({"trace": {"files": files, **beside}})
    text = f"duration: 10s\nlink: {{down: {{trace: {trace}}}}}\nsweep: {sweep}"
    return load_scenario(write_scenario(folder, text), overrides)


def refusal(*arguments, **keys):
    with pytest.raises(InputError) as raised:
        loaded(*arguments, **keys)
    return str(raised.value)


def megabits(scenario):
    return [c.settings.link.down.trace.read().down.total_bytes * 8 / 10e6 for c in scenario.conditions]


@pytest.mark.parametrize(
    ("files", "labels"),
    [
        ("t/*", ["bus_2", "Bus_3", "bus_10"]),
        ("./t/../t/bus_?", ["bus_2"]),
        ("t/[bB]us_[0-3]", ["bus_2", "Bus_3"]),
        ("t/bus_2", ["bus_2"]),
        ("t/*/x", ["a/x", "b/x"]),
        ("t/**/x", ["a/deep/x", "a/x", "b/x"]),
        ("t/**", ["a/deep/x", "a/x", "b/x", "bus_2", "Bus_3", "bus_10"]),
        (["t/b/*", "t/a/x", "t/?/x"], ["a/x", "b/x"]),
    ],
)
def test_each_file_is_a_value_in_natural_order(tmp_path, files, labels):
    names = ["bus_10", "bus_2", "Bus_3", "b/x", "a/x", "a/deep/x"]
    write_traces(tmp_path / "t", *names)
    scenario = loaded(tmp_path, files)
    assert scenario.swept == {"trace": labels} and scenario.trace_set == "trace"
    assert megabits(scenario) == [names.index(label) + 1 for label in labels]


def test_any_name_will_do_and_each_gets_a_folder_of_its_own(tmp_path):
    names = ["a b", "a-b", "$trace ${x} $$", "[1] {2}", "地铁 1", "метро", "=1+1", "x" * 200, "y" + "x" * 200, "…"]
    write_traces(folder := tmp_path / "my [old] $files" / "set [1]", *names)
    scenario = loaded(folder.parent, "set [1]/*", trace="{file: $trace, scale: 1}")
    assert dict(zip(scenario.swept["trace"], megabits(scenario), strict=True)) == {n: i for i, n in enumerate(names, 1)}
    labels = {condition.label for condition in scenario.conditions}
    assert len(labels) == len(names) and {"trace-地铁-1", "trace-метро"} < labels and max(map(len, labels)) < 70


def test_what_is_passed_over_is_named(tmp_path):
    write_traces(tmp_path / "t", "a", "b", ".hidden", "Thumbs.db", "README.md", "old/c", ".git/d")
    (tmp_path / "t/link").symlink_to("a")
    (tmp_path / "t/copy").write_bytes((tmp_path / "t/b").read_bytes())
    os.mkfifo(tmp_path / "t/pipe")
    scenario = loaded(tmp_path, "t/*", **{"except": "README*"})
    assert scenario.swept["trace"] == ["a", "b", "copy"]
    assert scenario.warnings == (
        "sweep.trace: passed over .git (hidden), .hidden (hidden), link (the same file as a), old (a folder), "
        "pipe (not a plain file), README.md (by `except`), Thumbs.db (hidden)",
        "sweep.trace: some files are copies, and count twice: copy (of b)",
    )
    assert loaded(tmp_path, "t/**").swept["trace"] == ["a", "b", "copy", "old/c", "README.md"]


def test_a_linked_folder_is_searched_and_a_loop_of_links_is_refused(tmp_path):
    write_traces(tmp_path, "t/a", "elsewhere/b")
    (tmp_path / "t/more").symlink_to("../elsewhere")
    assert loaded(tmp_path, "t/**").swept["trace"] == ["a", "more/b"]
    (tmp_path / "elsewhere/back").symlink_to("../t")
    assert "more/back: this link leads back to a folder that holds it" in refusal(tmp_path, "t/**")


def test_brackets_in_a_name_are_not_taken_for_a_wildcard(tmp_path):
    write_traces(tmp_path, "set 1/a 1", "set [1]/a 1", "set [1]/a [1]")
    assert megabits(loaded(tmp_path, "set [1]/a [1]")) == [3]


def test_a_folder_that_cannot_be_read_is_not_skipped(tmp_path, monkeypatch):
    write_traces(tmp_path, "t/open/a", "t/locked/b")
    # Root can read any folder, whatever its mode.
    monkeypatch.setattr(os, "access", lambda path, mode: not str(path).endswith("locked"))
    for pattern in ("t/*/*", "t/**"):
        assert "t/locked: Permission denied" in refusal(tmp_path, pattern)


def test_a_pattern_in_an_override_is_relative_to_the_current_folder(tmp_path, monkeypatch):
    write_traces(tmp_path, "t/beside", "here/t/typed")
    monkeypatch.chdir(tmp_path / "here")
    for override, label in (
        ("repeat=2", "beside"),
        ("sweep.trace.files=t/*", "typed"),
        ("sweep.trace.except=x", "beside"),
    ):
        assert loaded(tmp_path, "t/*", override).swept["trace"] == [label]
    assert loaded(tmp_path, "t/*", "sweep.trace={files: t/*}").swept["trace"] == ["typed"]


@pytest.mark.parametrize(
    ("files", "said"),
    [
        ("t/*.log", "scenario.yaml:3: sweep.trace.files: no file matches 't/*.log' in "),
        ("tt/*", "there is no folder"),
        (["t/*", "t/z*"], "no file matches 't/z*'"),
        ("t", "for the files inside a folder, write t/*"),
        ("t\\*", "write / between folders"),
        ("/", "this cannot be a pattern"),
        ([], "the list is empty"),
        ("x" * 5000 + "/*", "sweep.trace.files"),
        ("t/?", "more than 2 files match"),
    ],
)
def test_a_pattern_that_gives_no_set_is_named(tmp_path, monkeypatch, files, said):
    write_traces(tmp_path, "t/a", "t/b", "t/c")
    monkeypatch.setattr(file_set, "MAX_FILES", 2 if files == "t/?" else 9)
    assert said in refusal(tmp_path, files)


def test_a_pattern_without_files_is_told_how(tmp_path):
    assert "sweep: {NAME: {files: PATTERN}}" in refusal(tmp_path, "t/*", "sweep.trace=t/*")


def test_every_bad_file_is_named_in_one_try(tmp_path):
    write_traces(folder := tmp_path / "t", "a", "m", "z", "two\nlines")
    (folder / "README").write_text("These are traces.\n")
    (folder / "negative").write_text("0 1\n5 -1\n10 1\n")
    (folder / "short").write_text("0 1\n2 1\n4 1\n")
    (folder / "dangling").symlink_to("nowhere")
    said = refusal(tmp_path, "t/*", trace="{file: $trace, loop: false}")
    assert said.startswith("5 of the swept files cannot be used")
    assert all(f"{folder}/{name}: " in said for name in ("README", "negative:2", "short", "dangling", "two?lines"))
    assert refusal(tmp_path, "t/[amn]*").startswith(f"{folder}/negative:2: ")
    assert refusal(tmp_path, "t/*", "duration=soon").startswith("--set duration=soon")


def test_a_swept_mapping_keeps_its_meaning(tmp_path):
    write_traces(tmp_path, "a")
    scenario = loaded(tmp_path, "unused", f"sweep.trace={{file: {tmp_path}/a, scale: 2}}")
    assert scenario.settings.link.down.trace.scale == 2 and not scenario.sets and scenario.settings.seed == 1


def test_a_trace_has_one_seed_for_all_rules_and_wherever_it_lies(tmp_path):
    write_traces(tmp_path, "t/a", "t/b")
    write_traces(tmp_path, "elsewhere/renamed")
    scenario = loaded(tmp_path, "t/*", "sweep.buffer=[1s, 2s]", "clients.0.buffer=$buffer")
    a1, a2, b1, b2 = (run.seed for run in scenario.plans())
    assert a1 == a2 == next(loaded(tmp_path, "elsewhere/*").plans()).seed != b1 == b2
    assert next(loaded(tmp_path, "t/*", "seed=2").plans()).seed != a1


def test_of_two_sets_of_traces_the_larger_is_the_sample(tmp_path):
    write_traces(tmp_path, "t/a", "t/b", "t/c")
    scenario = loaded(tmp_path, "t/*", f"sweep.back={{files: '{tmp_path}/t/[ab]'}}", "link.up.trace=$back")
    assert scenario.trace_set == "trace" and len(scenario.conditions) == 6


def test_many_traces_are_reported_in_a_few_lines_that_hide_no_warning(tmp_path):
    write_traces(tmp_path, *(f"t/{n}" for n in range(1, 31)))
    for n in range(30):
        (tmp_path / f"t/slow{n}").write_text(f"s kbit/s\n0 5\n5 5\n10 {5 + n / 10}\n")
    scenario = loaded(tmp_path, "t/*")
    assert [line.partition(": ")[0] for line in scenario.readings] == [
        "30 traces, such as 1, are read as 10 s at 1000 kbit/s to 30 Mbit/s",
        "30 traces, such as slow0, are read as 10 s at 5 kbit/s to 6.45 kbit/s",
    ]
    [slow] = scenario.warnings
    assert "too little for any video" in slow
    assert slow.endswith("slow8 and 21 more")


def write_kbps(folder, *means):
    folder.mkdir(exist_ok=True)
    for number, mean in enumerate(means):
        (folder / str(number)).write_text(f"0 {mean}\n5 {mean}\n10 {mean}\n")


@pytest.mark.parametrize("means", [(3100, 4200, 900, 1500, 600), (30, 600), (20, 30, 40, 3000)])
def test_a_set_in_kbps_without_a_header_is_refused_or_has_one_unit(tmp_path, means):
    write_kbps(tmp_path / "t", *means)
    assert "rate_unit" in refusal(tmp_path, "t/*")
    assert "rate_unit" in refusal(tmp_path, "t/*", f"sweep.trace=[{tmp_path}/t/0, {tmp_path}/t/{len(means) - 1}]")
    scenario = loaded(tmp_path, "t/*", trace="{file: $trace, rate_unit: kbit/s}")
    assert megabits(scenario) == pytest.approx([mean / 1000 for mean in means])


def test_a_set_in_milliseconds_without_a_header_is_refused_or_has_one_unit(tmp_path):
    for step in (20, 1000):
        (tmp_path / f"{step}.txt").write_text("".join(f"{n * step} 2\n" for n in range(101)))
    assert "time_unit" in refusal(tmp_path, "*.txt")
    scenario = loaded(tmp_path, "*.txt", trace="{file: $trace, time_unit: ms}")
    assert [c.settings.link.down.trace.read().down.duration_s for c in scenario.conditions] == pytest.approx([2, 100])


def test_the_unit_of_a_set_leaves_the_named_formats_in_it_as_they_are(tmp_path):
    write_kbps(tmp_path / "t", 600)
    (tmp_path / "t/ghent").write_text("1 5000 51.0 3.7 1250000 5000\n2 10000 51.0 3.7 1250000 5000\n")
    (tmp_path / "t/mahimahi").write_text("".join(f"{ms}\n" for ms in range(4, 10_001, 4)))
    (tmp_path / "t/sabre").write_text('[{"duration_ms": 10000, "bandwidth_kbps": 4000, "latency_ms": 20}]')
    scenario = loaded(tmp_path, "t/*", trace="{file: $trace, rate_unit: kbit/s}")
    assert megabits(scenario) == pytest.approx([0.6, 2, 3, 4])


def test_the_unit_of_a_set_does_not_override_the_header_of_one_file_in_it(tmp_path):
    write_kbps(tmp_path / "t", 600)
    (tmp_path / "t/named").write_text("time,Mbps\n0,80\n10,80\n")
    said = refusal(tmp_path, "t/*", trace="{file: $trace, rate_unit: kbit/s}")
    assert "named: this trace is in Mbit/s by its header, but `rate_unit` says kbit/s" in said


def test_each_trace_is_read_once_and_none_is_held(tmp_path, monkeypatch):
    for n in range(40):
        (tmp_path / f"{n}.down").write_text("".join(f"{ms}\n" for ms in range(n + 1, 20_000, 4)))
    reads, read = [], trace_formats._read
    monkeypatch.setattr(trace_formats, "_read", lambda path, hints: reads.append(path.name) or read(path, hints))
    monkeypatch.setattr(trace_formats, "_KEPT_BYTES", 0)
    monkeypatch.setattr(plan, "_MOST_BUILT", 5)
    plan._built.clear()

    def held_bytes(files):
        text = (
            f"duration: 9s\nlink: {{down: {{trace: $t, delay: $d}}}}\nsweep: {{d: [1ms, 2ms], t: {{files: '{files}'}}}}"
        )
        tracemalloc.start()
        try:
            scenario = load_scenario(write_scenario(tmp_path, text))
            return len(scenario.conditions), tracemalloc.get_traced_memory()[0]
        finally:
            tracemalloc.stop()

    (few, little), (many, more) = held_bytes("1?.down"), held_bytes("[23]?.down")
    # A trace takes 20 kB, and a condition's settings 10.
    assert (more - little) / (many - few) < 6000 and len(reads) == len(set(reads)) == 30


def test_files_that_are_no_traces_are_values_too_but_stay_on_this_machine(tmp_path):
    write_traces(tmp_path, "t/a$", "t/b")
    text = "duration: 1s\nclients: [{command: [cat, $file]}]\nsweep: {file: {files: t/*}}"
    scenario = load_scenario(write_scenario(tmp_path, text))
    assert scenario.trace_set is None and scenario.conditions[0].handed_files == [str(tmp_path / "t/a$")]
    with pytest.raises(InputError, match="not sent to a cluster"):
        check_portable(scenario, "a cluster")


def test_public_traces_of_all_formats_make_one_set(tmp_path, data):
    scenario = loaded(tmp_path, f"{data}/traces/*")
    assert len(scenario.conditions) == 6 and len(scenario.readings) == 4 and not scenario.warnings


@pytest.mark.parametrize(
    ("value", "fits"),
    [
        ({"files": "t/*"}, True),
        ({"files": ["a"], "except": "b"}, True),
        ({"file": "a"}, True),
        ({"files": "a", "x": 1}, False),
    ],
)
def test_the_json_schema_knows_a_set(value, fits):
    schema = json.loads(runpy.run_path(ROOT / "docs/make_reference.py")["json_schema"]("scenario"))
    assert jsonschema.Draft7Validator(schema).is_valid({"name": "a", "duration": "1s", "sweep": {"t": value}}) == fits
