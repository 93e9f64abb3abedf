"""The built-in sender of calls: a Chromium whose camera is the scenario's media. Each client gets its own encoder."""

from contextlib import closing

from testbed.engines.live.browser import devices, load
from testbed.engines.live.channel import Message
from testbed.engines.live.roles.far_end import attend
from testbed.engines.live.roles.role import Role
from testbed.engines.live.roles.whep_server import WhepServer
from testbed.errors import Error
from testbed.media import camera


def run(role: Role) -> Message:
    from playwright.sync_api import Error as BrowserError

    settings, recipe = role.settings, camera.recipe_of(role.settings)
    codec, form = settings.media.codec, {"width": recipe.width, "height": recipe.height, "fps": recipe.fps}
    caps = {"bps": settings.ladder[0].bitrate_bps, "soundBps": settings.media.audio_bps * bool(recipe.audio_bps)}
    with devices.built_in(role, sends=True) as (tab, watcher):

        def answer_or_none(name: str, offer: str | None) -> str | None:
            """No offer ends the call."""
            script = "([name, sdp]) => sdp ? answer(name, sdp) : hangUp(name)"
            try:
                return str(told) if (told := tab.page.evaluate(script, [name, offer])) else None
            except BrowserError as error:
                tab.complain(error.message.partition("\n")[0])
                return None

        def answer(name: str, offer: str) -> Message:
            if not (told := answer_or_none(name, offer)):
                raise Error(f"it cannot send {codec} to {name}", "see server/stderr.log, or try another media.codec")
            return {"answer": told}

        found = tab.page.evaluate("options => openCamera(options)", {"codec": codec, **form, **caps})
        if (found["width"], found["height"]) != (recipe.width, recipe.height) or found["frameRate"] < 0.99 * recipe.fps:
            given = "{width}x{height} at {frameRate:g} fps".format(**found)
            raise Error(f"{tab.browser} opens the camera only as {given}", "lower media.size or media.fps")
        load.settle(tab.page)
        if all(client.only_calls for client in settings.clients):
            return attend(role, watcher, answer)
        with closing(WhepServer(role.topology.server_address, codec, answer_or_none)) as whep:
            return attend(role, watcher, answer, whep)
