"""Swept values that hold variables, and the names by which `--set` finds an item of a list."""

import json

import pytest

from testbed.errors import InputError
from testbed.scenario.loading import load_scenario
from testbed.scenario.secrets import filled
from tests.support import write_scenario

AT_RUN_TIME = {"host": "10.0.2.2", "server": "10.0.0.1", "url": "rtsp://s/a", "out": "/results"}
ENVIRONMENT = {"CDN": "cdn.test"}
# For each setting that is filled in at run time: a scenario that has TEXT there, and how to read it back.
SETTINGS = {
    "server.url": ("server: {outside: true, url: TEXT}", lambda settings: settings.server.url),
    "server.command": (
        "server: {outside: true, command: [serve, TEXT]}\nclients: [{command: [get]}]",
        lambda settings: settings.server.command[1],
    ),
    "server.page": (
        "server: {outside: true, protocol: webrtc, page: TEXT}\nclients: [{page: 'http://a/'}]",
        lambda settings: settings.server.page.text,
    ),
    "command": (
        "server: {outside: true}\nclients: [{command: [get, TEXT]}]",
        lambda settings: settings.clients[0].command[1],
    ),
    "page": ("server: {outside: true}\nclients: [{page: TEXT}]", lambda settings: settings.clients[0].page.text),
}


def loaded(folder, text, *overrides):
    return load_scenario(write_scenario(folder, f"duration: 5s\n{text}"), overrides)


def as_run(scenario, read):
    return [filled(read(condition.settings), AT_RUN_TIME, ENVIRONMENT) for condition in scenario.conditions]


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("$u", ["http://$host/a.mpd", "http://${env:CDN}/a.mpd"]),
        ("'http://$u/a.mpd'", ["$host", "${env:CDN}"]),
    ],
)
def test_a_swept_value_is_filled_in_at_run_time_as_if_typed_in_place(tmp_path, setting, text, values):
    template, read = SETTINGS[setting]
    scenario = loaded(tmp_path, f"{template.replace('TEXT', text)}\nsweep: {{u: {json.dumps(values)}}}")
    assert as_run(scenario, read) == ["http://10.0.2.2/a.mpd", "http://cdn.test/a.mpd"]


def test_so_is_one_from_set(tmp_path):
    template, read = SETTINGS["server.url"]
    overrides = "server.url=$u", "sweep.u=[http://$host/a.mpd, http://${env:CDN}/a.mpd]"
    scenario = loaded(tmp_path, template.replace("TEXT", "'http://a/a.mpd'"), *overrides)
    assert as_run(scenario, read) == ["http://10.0.2.2/a.mpd", "http://cdn.test/a.mpd"]


@pytest.mark.parametrize(
    ("text", "value", "word"),
    [
        ("${u}0", "$host", "10.0.2.20"),
        ("$host$u", "0", "10.0.2.20"),
        ("${u}url", "$", "$url"),
        ("$u", "$$HOME", "$HOME"),
    ],
)
def test_a_swept_value_does_not_merge_with_the_text_beside_it(tmp_path, text, value, word):
    template, read = SETTINGS["command"]
    scenario = loaded(tmp_path, f"{template.replace('TEXT', repr(text))}\nsweep: {{u: ['{value}']}}")
    assert as_run(scenario, read) == [word]


def test_a_swept_value_may_hold_another(tmp_path):
    scenario = loaded(tmp_path, "link: {down: {rate: $r}}\nsweep: {r: ['${n}kbit', '${n}Mbit'], n: [2]}")
    assert [condition.settings.link.down.rate_bps for condition in scenario.conditions] == [2e3, 2e6]


def test_a_misspelt_variable_in_a_swept_value_is_refused_at_its_line(tmp_path):
    text = "server: {outside: true, url: $u}\nsweep:\n  u: ['http://$hots/a.mpd']"
    with pytest.raises(InputError, match=r"(?s):4: sweep.u.0: \$hots is not a swept value.*did you mean 'host'"):
        loaded(tmp_path, text)


def test_a_secret_in_a_swept_value_names_no_folder_and_no_row(tmp_path, monkeypatch):
    monkeypatch.setenv("CDN", "made-up-1")
    values = ["http://${env:CDN}/a.mpd", "http://me:made-up-2@$host/a.mpd", "http://$host/a.mpd?token=made-up-3"]
    scenario = loaded(tmp_path, f"server: {{outside: true, url: $u}}\nsweep: {{u: {json.dumps(values)}}}")
    assert len({condition.label for condition in scenario.conditions}) == 3
    assert "made" not in repr([(condition.label, condition.values) for condition in scenario.conditions])


def test_set_finds_a_listed_client_by_its_default_name(tmp_path):
    scenario = loaded(tmp_path, "clients: [{name: tv}, {on_loss: conceal}]", "clients.viewer.buffer=7s")
    assert [client.buffer_s for client in scenario.settings.clients] == [2, 7]


def test_set_finds_a_flow_by_its_default_name(tmp_path):
    text = "cross_traffic: [{protocol: tcp}, {protocol: UDP, rate: 1Mbit}]"
    assert loaded(tmp_path, text, "cross_traffic.udp-2.rate=3Mbit").settings.flows["udp-2"].rate_bps == 3e6
    with pytest.raises(InputError, match="by its name: tcp-1, udp-2"):
        loaded(tmp_path, text, "cross_traffic.udp-1.rate=3Mbit")
