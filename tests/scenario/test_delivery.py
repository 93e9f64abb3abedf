"""What `server.live` and `server.http` go with."""

from itertools import product

import pytest

from testbed.errors import InputError
from testbed.scenario.loading import load_scenario
from testbed.scenario.players import PLAYERS
from testbed.scenario.protocols import HTTP_VERSIONS, LIVE_MODES, PROTOCOLS
from tests.support import write_scenario


@pytest.fixture
def load(tmp_path):
    (tmp_path / "a.html").touch()
    (tmp_path / "site").mkdir()
    (tmp_path / "site/manifest.mpd").touch()
    return lambda text: load_scenario(write_scenario(tmp_path, f"duration: 10s\n{text}"))


def test_a_mix_is_taken_just_if_the_rows_allow_it(load):
    for (name, row), protocol, live, http in product(PLAYERS.items(), PROTOCOLS, LIVE_MODES, HTTP_VERSIONS):
        client = "page: a.html?src=$url" if name in row.keys else f"player: {name}"
        text = f"server: {{protocol: {protocol}, live: {live}, http: {http}}}\nclients: [{{{client}}}]"
        plain = (live, http) == (LIVE_MODES[0], HTTP_VERSIONS[0])
        if (
            protocol in row.protocols
            and live in row.live
            and http in row.http
            and (plain or PROTOCOLS[protocol].manifest)
        ):
            assert load(text).settings.server.live == live
        else:
            with pytest.raises(InputError):
                load(text)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("server: {protocol: rtsp, live: true}", "this is for dash or hls"),
        ("server: {protocol: hls, live: low-latency}\nclients: [{player: http}]", "the player http cannot play this"),
        ("server: {protocol: dash, http: 3}\nclients: [{player: http}]", "the player http cannot use HTTP/3"),
        ("server: {protocol: dash, http: 2}\nclients: [{command: [curl, $url]}]", "a command cannot use HTTP/2"),
        ("server: {protocol: dash, live: true, folder: site}", "a folder is served as it is"),
        ("server: {protocol: dash, live: true, command: [x], url: 'http://$server/a'}", "your own is as it is"),
        ("server: {http: 3}\nclients: [{page: a.html}]", "no client is given the built-in origin's stream"),
        ("server: {live: true}\nclients: [{command: [mpv, $url], watch: screen}]", "would loop too soon"),
        ("server: {protocol: dash, http: 4}", "'4' is not a choice"),
        ("clients: [{page: a.html, latency: 2s}]", "the player page has no such setting"),
        ("server: {protocol: dash, live: true}\nclients: [{latency: 2}]", "unit"),
    ],
)
def test_what_cannot_work_is_refused_with_its_cause(load, text, said):
    with pytest.raises(InputError, match=said):
        load(text)


def test_either_key_alone_chooses_a_protocol_and_a_player_that_can_play_it(load):
    for server, player in (("live: true", "http"), ("live: low-latency", "dashjs"), ("http: 3", "dashjs")):
        settings = load(f"server: {{{server}}}").settings
        assert (settings.server.protocol, settings.clients[0].player) == ("dash", player)


@pytest.mark.parametrize(
    ("written", "meant"),
    [("live: yes", "true"), ("live: True", "true"), ("live: off", "false"), ("live: Low-Latency", "low-latency")],
)
def test_live_is_read_as_people_write_it(load, written, meant):
    assert load(f"server: {{{written}}}\nclients: [{{player: shaka}}]").settings.server.live == meant


@pytest.mark.parametrize(("written", "meant"), [("2.0", "2"), ("h3", "3"), ("HTTP/2", "2"), ("http/1.1", "1.1")])
def test_http_is_read_as_people_write_it(load, written, meant):
    assert load(f"server: {{http: {written}}}\nclients: [{{player: shaka}}]").settings.server.http == meant


def test_a_key_without_effect_gets_a_warning(load):
    assert "latency has no effect" in str(load("clients: [{player: hlsjs, latency: 3s}]").warnings)
    assert "does not reach QUIC" in str(load("server: {http: 3}\ncongestion_control: bbr").warnings)
