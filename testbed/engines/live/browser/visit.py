"""Opens a user's own page, and runs the function that works it."""

import re
from collections.abc import Callable
from dataclasses import replace
from urllib.parse import urlsplit

from testbed.engines.live.browser.chromium import Tab
from testbed.engines.live.browser.requests import BY_THE_LINK, Requests
from testbed.engines.live.roles.role import Role
from testbed.engines.user_code.entries import KIND
from testbed.engines.user_code.script import PageScript
from testbed.errors import Error
from testbed.network.topology import HOST_ADDRESS, SERVER, SERVER_PAGE
from testbed.redaction import printable
from testbed.results.events import Trouble
from testbed.results.problems import RunError
from testbed.scenario.pages import Script
from testbed.streaming.player.session import without_login
from testbed.streaming.watching.page_diagnosis import Signs

_NEARLY_S = 0.25
_RESPONSE_MS = 2000
_MOST_TEXT = 100_000
_ERROR_WORDS = re.compile(r"error|went wrong|failed|unavailable|could not|cannot", re.IGNORECASE)
_MENDS = {
    "NAME_NOT_RESOLVED": "check the name, and that the scenario has server: {outside: true}",
    "CONNECTION_REFUSED": "start its server, or check the port",
    "AUTH_CREDENTIALS": "put a login that its server accepts into its address",
    "Download": "name the page that plays the stream, not the stream",
    "CERT_": "give it a certificate that Chromium trusts, or use http",
}


def flags_for(role: Role, address: str) -> list[str]:
    """On a developer's own machine the page is a secure context, as localhost is. All frames share one process."""
    parts = urlsplit(without_login(address))
    is_local = parts.hostname in (role.topology.server_address, HOST_ADDRESS)
    secure = f"--unsafely-treat-insecure-origin-as-secure={parts.scheme}://{parts.netloc}"
    return ["--disable-site-isolation-trials", *[secure] * is_local]


def name_of(address: str) -> str:
    """Without its login and query, which may hold a secret."""
    return printable(without_login(address).partition("?")[0], 200)


def open_page(tab: Tab, address: str, left_s: Callable[[], float]) -> bool:
    """Whether it came in time. Raises Error if it is not there. What the link holds up is no fault."""
    from playwright import sync_api

    # A refusal that has no page of its own makes the navigation fail, with no word of its status.
    answers, cause = list[sync_api.Response](), ""
    tab.page.on("response", hear := lambda response: answers.append(response))
    try:
        if answer := tab.page.goto(address, wait_until="commit", timeout=max(1.0, 1000 * left_s())):
            answers.append(answer)
    except sync_api.Error as error:
        cause = next(iter(re.findall(r"net::\w+", error.message)), error.message.partition("\n")[0])
        if isinstance(error, sync_api.TimeoutError) or BY_THE_LINK.search(cause):
            return False
    finally:
        tab.page.remove_listener("response", hear)
    if answers and (status := answers[-1].status) >= 400:
        mend = "put a login into its address" if status in (401, 403) else "check the address"
        raise Error(f"the page {name_of(address)} is not there: its server says {status}", mend)
    if cause:
        mend = next((mend for sign, mend in _MENDS.items() if sign in cause), "check the address")
        raise Error(f"the page {name_of(address)} cannot be opened: {printable(cause, 200)}", mend)
    return True


def work_page(role: Role, tab: Tab, script: Script, left_s: Callable[[], float]) -> Trouble | None:
    """Run the user's function. Gives a Trouble if it timed out or the page crashed, and raises Error if it fails.

    The Trouble is `refused` if the function gave up before the run's end.
    """
    from playwright import sync_api

    def abort(text: str) -> None:
        role.channel.send({"error": text, "kind": KIND})

    function = PageScript(role.job, SERVER if role.name == SERVER_PAGE else role.name, abort)
    try:
        tab.page.set_default_timeout(max(1.0, 1000 * left_s()))
        # On a slow link a button is there long before the script that answers it.
        tab.page.wait_for_load_state("domcontentloaded")
        function.run(tab.page, left_s())
    except (Exception, SystemExit) as error:
        said = printable(" ".join(f"{type(error).__name__}: {error}".split()), 300)
        has_crashed = isinstance(error, sync_api.Error) and "crashed" in error.message
        if not (isinstance(error, sync_api.TimeoutError) or has_crashed):
            raise RunError(KIND, f"{function.describe(error)}\n  see last.jpg") from None
        tab.complaints.insert(0, said)
        if left_s() > _NEARLY_S:
            return Trouble(0.0, f"{function.describe(error)}\n  see last.jpg", True, "script_failed")
        cause = f"the function {script.function} was still waiting at the run's end: {said}"
        return Trouble(0.0, cause, False, "script_waiting")
    return None


def signs_of(tab: Tab, requests: Requests, end_s: float) -> Signs:
    """What may explain a page that shows no frames at the run's end. Its message is the first line like an error's."""
    from playwright import sync_api

    signs = Signs(requests.awaited(end_s), requests.refused)
    signs = replace(signs, exception=tab.latest.get("exception", ""), console_error=tab.latest.get("console_error", ""))
    try:
        text = tab.page.locator(":root").inner_text(timeout=_RESPONSE_MS)
    except sync_api.Error:
        # A page whose document is still on its way does not answer either.
        return replace(signs, is_hung=not signs.awaited)
    lines = (line for line in text[:_MOST_TEXT].splitlines() if _ERROR_WORDS.search(line))
    return replace(signs, message=printable(next(lines, "").strip(), 120))
