"""A browser that can make calls. Its camera and microphone are files, and never this machine's own."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from testbed.engines.live.browser import chromium, own_page
from testbed.engines.live.browser.chromium import Tab
from testbed.engines.live.browser.watcher import Watcher
from testbed.engines.live.roles.role import Role
from testbed.errors import Error
from testbed.media import camera

_PAGE = '<video autoplay width="320" height="180"></video>'
_WINDOW = 340, 200


@contextmanager
def opened(role: Role, size: tuple[int, int], flags: Sequence[str], has_camera: bool) -> Iterator[Tab]:
    """Without the scenario's camera, it has Chromium's own test picture."""
    flags = [*flags, "--use-fake-device-for-media-stream"]
    if has_camera:
        files = camera.prepare(camera.recipe_of(role.settings))
        flags += [
            f"--use-file-for-fake-video-capture={files.video}",
            f"--use-file-for-fake-audio-capture={files.sound}",
        ]
    with chromium.opened(role, size, flags) as tab:
        # Else Chromium offers only the address of its default route, and a run's hosts have none.
        tab.page.context.grant_permissions(["camera", "microphone"])
        yield tab


@contextmanager
def built_in(role: Role, sends: bool) -> Iterator[tuple[Tab, Watcher]]:
    """One end of the built-in call, with its page loaded. Raises Error if the browser lacks the scenario's codec."""
    settings = role.settings
    with opened(role, _WINDOW, (), sends) as tab:
        watcher = Watcher(tab.page, None, settings.call_end)
        own_page.load(tab.page, own_page.LOCALHOST, _PAGE)
        tab.page.add_script_tag(path=chromium.SCRIPTS / "webrtc.js")
        listed = tab.page.evaluate(f"codecsOf({'RTCRtpSender' if sends else 'RTCRtpReceiver'})")
        codecs = [codec for codec in settings.server.row.codecs if codec in listed]
        if settings.serves and settings.media.codec not in codecs:
            cause = f"{tab.browser} cannot {'encode' if sends else 'decode'} {settings.media.codec}"
            raise Error(cause, f"set media.codec to one that it has: {', '.join(codecs)}")
        yield tab, watcher
