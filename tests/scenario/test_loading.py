import pytest

from testbed.errors import InputError
from testbed.inputs import units
from testbed.scenario.loading import load_scenario
from testbed.scenario.shipped_files import shipped_folder
from tests.support import write_scenario

HEAD = "name: a\nduration: 20s\n"


@pytest.fixture
def load(tmp_path):
    return lambda text, *changes: load_scenario(write_scenario(tmp_path, HEAD + text), changes)


def shape_at(scenario, time_s, direction="down"):
    return scenario.settings.timelines()["bottleneck"][direction].at(time_s)[0]


@pytest.mark.parametrize("text", ["400kbit", "400 kbit/s", "400Kbps", "0.4Mbit", "0,4 MBIT", "4e5bit"])
def test_every_spelling_of_a_rate_is_in_bits(text):
    assert units.rate_bps(text) / 8 == 50_000


def test_only_name_and_duration_are_required(load):
    settings = load("").settings
    media, [client] = settings.media, settings.clients
    assert (media.size, media.fps, media.bitrate_bps, media.audio_bps) == ((352, 288), 15, 588_000, 64_000)
    assert (client.name, client.buffer_s, client.on_loss, client.channel) == ("viewer", 2, "freeze", "xr")


@pytest.mark.parametrize(
    ("text", "line", "cause", "mend"),
    [
        ("link:\n  down: {rate: 400}", 4, "has no unit", "400kbit"),
        ("link:\n  down:\n    loss: 0.1", 5, "has no unit", "0.1%, or 10%"),
        ("link:\n  down: {rate: 50kB/s}", 4, "bytes or bits", "50kbit"),
        ("link:\n  down: {dealy: 5ms}", 4, "unknown key", "'delay'"),
        ("seed: 1\nseed: 2", 4, "given twice, first on line 3", "keep one"),
        ("clients:\n  - on_loss: frezee", 4, "not a choice", "'freeze'"),
        ("clients:\n  - name: ../up", 4, "cannot name a folder", "letters"),
        ("clients: [{name: a}, {name: A}]", 3, "is taken", "its own"),
        ("impairments:\n  - {from: 5s, to: 2s, down: {loss: 1%}}", 4, "ends before it starts", "later"),
        ("link: {down: {rate: $r}}\nsweep:\n  r:\n    - 1Mbit\n    - 400", 7, "has no unit", "400kbit"),
        ("link: {down: {rate: $rat}}\nsweep: {rate: [1Mbit]}", 3, "not a swept value", "'rate'"),
        ("sweep: {rate: [1Mbit]}", 3, "nothing uses", "$rate"),
        ("link: {down: {delay: 5ms, jitter: 9ms}}", 3, "more than the delay", "9 ms"),
        ("link: {down: {loss: 80%, burst: 2}}", 3, "cannot add up", "at least 4"),
        ("media:\n  source: gone.mp4", 4, "there is no file", "relative"),
        ("server:\n  command: iperf3 -s", 4, "list of words", "[program"),
        ("expect: [mos_man >= 4]", 3, "no column", "'mos_m"),
        ("expect: ['__import__(\"os\").getpid() > 0']", 3, "not a condition", "mos >= 4"),
        ("link:\n\tdown: {}", 4, "not valid YAML", "tabs"),
        ("a: &a [*a]", 3, "levels", "alias"),
    ],
)
def test_an_error_gives_the_line_the_cause_and_the_mend(load, text, line, cause, mend):
    with pytest.raises(InputError) as caught:
        load(text)
    error = caught.value
    assert error.where.endswith(f"scenario.yaml:{line}") and cause in error.cause and mend in error.mend


def test_values_keep_the_meaning_they_were_typed_with(load):
    scenario = load("clients: [{command: [echo, $v]}]\nsweep: {v: [22:30, 0400, 1e-3, off, no]}")
    assert [c.settings.clients[0].command[1] for c in scenario.conditions] == ["22:30", "0400", "1e-3", "off", "no"]


def test_a_sweep_gives_every_combination_and_repeats_share_seeds_across_conditions(load):
    scenario = load("repeat: 2\nlink: {down: {rate: ${r}kbit, loss: $l}}\nsweep: {r: [400, 800], l: [1%, 2%]}")
    plans = list(scenario.plans())
    assert [plan.name for plan in plans[:2]] == ["r-400_l-1pct_r1", "r-400_l-2pct_r1"]
    assert len({plan.name for plan in plans}) == 8
    assert len({(plan.repeat, plan.seed) for plan in plans}) == len({plan.seed for plan in plans}) == 2


def test_no_swept_value_can_lead_a_run_out_of_its_folder(load):
    scenario = load("clients: [{command: [echo, $v]}]\nsweep: {v: [../../x, a/b, A/B, '..', 'a b']}")
    names = [plan.name for plan in scenario.plans()]
    assert len({name.lower() for name in names}) == 5 and not any("/" in name or name[0] == "." for name in names)


def test_overrides_reach_into_lists_and_defaults_and_errors_name_the_flag(load):
    text = "impairments: [{from: 1s, down: {loss: 1%}}]"
    scenario = load(text, "impairments.0.down.loss=3%", "clients.viewer.buffer=500ms", "media.audio=none")
    assert (shape_at(scenario, 2).loss, scenario.settings.clients[0].buffer_s, scenario.settings.media.audio_bps) == (
        0.03,
        0.5,
        0,
    )
    with pytest.raises(InputError, match="--set duration=5"):
        load(text, "duration=5")


def test_a_window_lies_over_the_link_and_then_is_gone(load):
    scenario = load(
        "link: {both: {delay: 10ms, rate: 1Mbit}}\n"
        "impairments:\n  - {from: 2s, to: 3s, every: 5s, down: {loss: 100%}}\n"
        "  - {from: 10s, to: 20s, down: {rate: {from: 1000kbit, to: 200kbit}}}"
    )
    assert [shape_at(scenario, t).loss for t in (1.99, 2, 2.99, 3, 7.5, 8.5)] == [0, 1, 1, 0, 1, 0]
    assert shape_at(scenario, 2.5).delay_s == 0.01 and shape_at(scenario, 2.5, "up").loss == 0
    assert [shape_at(scenario, t).rate_bps for t in (9, 15, 20)] == pytest.approx([1e6, 600e3, 1e6], rel=0.01)


@pytest.mark.parametrize(
    ("preset", "kbps"), [("gprs", 56), ("edge", 180), ("UMTS", 384), ("hsdpa-3600", 3600), ("hsdpa-7200", 7200)]
)
def test_presets_have_their_rates_and_yield_to_keys_beside_them(load, preset, kbps):
    shape = shape_at(load(f"link: {{down: {{preset: {preset}, loss: 1%}}}}"), 0)
    assert (shape.rate_bps, shape.loss) == (kbps * 1000, 0.01)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding):
    (path := tmp_path / "é s.yaml").write_bytes("name: café\r\nduration: 20 S\r\n".encode(encoding))
    assert (load_scenario(path).name, load_scenario(path).settings.duration_s) == ("café", 20)


@pytest.mark.parametrize("path", sorted(shipped_folder().glob("*.yaml")), ids=lambda path: path.stem)
def test_every_shipped_scenario_loads_by_its_bare_name_without_a_warning(path):
    scenario = load_scenario(path.stem)
    assert (scenario.name, scenario.warnings) == (path.stem, ())
