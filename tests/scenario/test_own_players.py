"""The keys for a user's own page, program and service."""

import os
import re

import pytest
import yaml

from testbed.engines.capacity import default_jobs
from testbed.errors import InputError
from testbed.runner.shell import link_of
from testbed.scenario.loading import load_scenario
from tests.support import ROOT, command, need_namespaces, write_scenario


@pytest.fixture
def load(tmp_path):
    (tmp_path / "my site").mkdir()
    (tmp_path / "my site/é.html").touch()
    (tmp_path / "mine.py").write_text("def start(page):\n    pass\n")
    return lambda text: load_scenario(write_scenario(tmp_path, f"duration: 20s\n{text}")).settings


def test_a_page_that_is_a_file_keeps_its_query_and_needs_media_only_if_it_is_given_the_stream(load):
    settings = load("clients: [{page: 'my site/é.html?src=$url#t', script: 'mine.py:start'}]")
    [client] = settings.clients
    assert (client.player, client.page.text) == ("page", "http://$server:18080/%C3%A9.html?src=$url#t")
    assert settings.needs_media and settings.server.protocol == "dash"
    assert not load("clients: [{page: my site/é.html}]").needs_media


def test_the_readmes_own_player_takes_under_ten_lines(tmp_path):
    [text] = re.findall(r"```text\n(name: .*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)
    (tmp_path / "player.html").touch()
    assert len(text.splitlines()) < 10 and load_scenario(write_scenario(tmp_path, text)).settings.clients[0].opens_url
    other = yaml.safe_load(text) | {"clients": [yaml.safe_load(text.partition("# or ")[2].splitlines()[0])]}
    assert load_scenario(write_scenario(tmp_path, yaml.safe_dump(other))).settings.stamped


@pytest.mark.parametrize(
    ("text", "cause", "mend"),
    [
        ("clients: [{player: page}]", "needs the key `page`", "a file or an address"),
        ("clients: [{page: gone.html}]", "gone.html", ""),
        ("clients: [{page: my site}]", "not a file", "index.html"),
        ("clients: [{page: 'localhost:3000/watch'}]", "begins with http", "add that"),
        ("clients: [{page: my site/é.html, script: mine.py}]", "names no function", "mine.py:name"),
        ("clients: [{page: 'ftp://a/b'}]", "begins with http", "path"),
        ("clients: [{page: 'http://localhost:3000'}]", "the client's own", "$host"),
        ("clients: [{page: 'http://$host:3000'}]", "outside the run", "outside: true"),
        ("clients: [{page: 'https://films.test/'}]", "outside the run", "outside: true"),
        ("clients: [{page: my site/é.html, script: 'mine.py:strat'}]", "no function 'strat'", "start"),
        ("clients: [{page: my site/é.html}]\nmodels: [vmaf]", "not given $url", "leave that model out"),
        ("clients: [{player: hlsjs}]\nserver: {protocol: dash}", "cannot play dash", "server.protocol"),
        ("clients: [{player: hlsjs, selector: a}]", "no such setting", "remove"),
        ("clients: [{watch: screen}]", "only a command", "remove"),
        ("clients: [{command: [mpv, $url], watch: screen}]\nmedia: {size: 64x48}", "too small", "128x72"),
        (
            "clients: [{command: [mpv, $url], watch: screen}]\nserver: {command: [a], url: 'rtsp://$server/'}",
            "stamp",
            "media",
        ),
    ],
)
def test_a_fault_is_named_with_its_mend(load, text, cause, mend):
    with pytest.raises(InputError) as refusal:
        load(text)
    assert cause in refusal.value.cause and mend in refusal.value.mend


def test_a_scenario_that_sweeps_a_name_called_host_keeps_its_meaning(load):
    settings = load("clients: [{command: [echo, $host]}]\nsweep: {host: [mine]}")
    assert settings.clients[0].command == ("echo", "mine") and not settings.server.outside


def test_each_browser_and_the_size_of_its_pictures_count_in_the_jobs(load):
    def jobs(count, size):
        clients = ", ".join(f"{{name: v{n}, player: hlsjs}}" for n in range(count))
        return default_jobs(load(f"media: {{size: {size}, fps: 30}}\nclients: [{clients}]"), "userspace", 32)

    assert 1 < jobs(8, "640x360") <= jobs(1, "640x360") / 6 and jobs(1, "1920x1080") <= jobs(1, "640x360") / 2


def test_a_shell_takes_only_the_link_of_a_scenario_and_one_link_at_that():
    settings = link_of("mobile-trace", ["duration=10min"]).settings
    assert settings.server.outside and not settings.needs_media and settings.link.profiles()["down"].trace
    with pytest.raises(InputError, match="several links"):
        link_of("bandwidth-sweep", [])


@pytest.mark.parametrize(
    ("client", "mend"),
    [("{player: shaka}", "apt install chromium"), ("{command: [/bin/true, $url], watch: screen}", "apt install xvfb")],
)
def test_a_missing_program_is_named_with_its_package(tmp_path, client, mend):
    need_namespaces()
    path = write_scenario(tmp_path, f"duration: 5s\nclients: [{client}]")
    assert mend in command("run", path, cwd=tmp_path, env=os.environ | {"PATH": str(tmp_path)}, status=3).stderr
