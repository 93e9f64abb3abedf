"""The agent that opens a user's own page at the server's end of the link, as one party to a call."""

import time

from testbed.engines.live.browser import chromium, devices, load, visit
from testbed.engines.live.browser.watcher import Watcher
from testbed.engines.live.channel import Message
from testbed.engines.live.roles.far_end import attend
from testbed.engines.live.roles.role import Role
from testbed.errors import Error

_WINDOW = 1280, 720
_PATIENCE_S = 30.0


def run(role: Role) -> Message:
    server = role.settings.server
    assert server.page
    address = role.fill(server.page.text, role.url, is_address=True)
    with devices.opened(role, _WINDOW, visit.flags_for(role, address), has_camera=True) as tab:
        watcher, give_up_s = Watcher(tab.page, None, capture_times=True), time.monotonic() + _PATIENCE_S

        def left_s() -> float:
            return give_up_s - time.monotonic()

        if not visit.open_page(tab, address, left_s):
            raise Error(f"the page {visit.name_of(address)} did not come in {_PATIENCE_S:g} s", "check the address")
        tab.page.wait_for_load_state("domcontentloaded")
        if server.script and (trouble := visit.work_page(role, tab, server.script, left_s)):
            if trouble.refused:
                raise Error(trouble.cause)
            mend = "let it end without waiting for a client, since those start after it"
            raise Error(f"the function {server.script.function} did not end in {_PATIENCE_S:g} s", mend)
        tab.page.wait_for_timeout(chromium.SETTLE_MS)
        load.settle(tab.page)
        return attend(role, watcher)
