"""Loads the testbed's own pages at a web origin, without the network. They have no right to local files."""

from base64 import b64encode
from contextlib import suppress
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from testbed.errors import Error
from testbed.streaming.player.session import without_login

if TYPE_CHECKING:
    from playwright.sync_api import Page

LOCALHOST = "http://localhost"
# Marks a response whose head is not the one that crossed the link.
REWRITTEN_HEADER = "X-Testbed-Rewritten"
_PATH = "/qoe-testbed.html"
# Without an icon of its own, the browser would ask the server for one.
_HEAD = '<!doctype html><meta charset="utf-8"><link rel="icon" href="data:,">'
_HEADERS = [{"name": "Content-Type", "value": "text/html"}, {"name": "Referrer-Policy", "value": "no-referrer"}]
_CORS_HEADERS = [
    {"name": "Access-Control-Allow-Origin", "value": "*"},
    {"name": "Access-Control-Allow-Headers", "value": "*"},
    {"name": "Access-Control-Expose-Headers", "value": "*"},
    {"name": REWRITTEN_HEADER, "value": "1"},
]
# All that a browser leaves in the scheme, the login, the host and the port of a URL.
_URL_CHARACTERS = "abcdefghijklmnopqrstuvwxyz0123456789.-_:/[]@"


def origin_of(url: str) -> str:
    """Raises Error if a web page cannot fetch the URL."""
    parts = urlsplit(without_login(url))
    if parts.scheme not in ("http", "https") or not parts.netloc:
        raise Error("a web player plays only from http:// and https://", "for files, use server.folder")
    return f"{parts.scheme}://{parts.netloc}"


def flags_for(origin: str) -> list[str]:
    """Make a page at this origin a secure context, as EME and Web Crypto need, that may fetch from plain HTTP."""
    if origin.startswith("https:"):
        return ["--allow-running-insecure-content"]
    return [f"--unsafely-treat-insecure-origin-as-secure={origin}"]


def load(page: "Page", origin: str, body: str) -> None:
    """Show this HTML as if it had come from the origin. Nothing is sent there.

    Chromium connects ahead to an address that it is told to open, which would save the player a handshake. It does not
    for the target of a redirect.
    """
    session = page.context.new_cdp_session(page)
    start = f"{LOCALHOST}{_PATH}?start"
    redirect = {"responseCode": 302, "responseHeaders": [{"name": "Location", "value": origin + _PATH}], "body": ""}
    document = {"responseCode": 200, "responseHeaders": _HEADERS, "body": b64encode((_HEAD + body).encode()).decode()}

    def answer(paused: dict[str, Any]) -> None:
        response = redirect if paused["request"]["url"] == start else document
        session.send("Fetch.fulfillRequest", {"requestId": paused["requestId"], **response})

    session.on("Fetch.requestPaused", answer)
    session.send("Fetch.enable", {"patterns": [{"urlPattern": f"*{_PATH}*"}]})
    page.goto(start)
    session.detach()


def allow_other_origins(page: "Page") -> None:
    """Let the page read media from other HTTP origins, though they send no CORS headers.

    The header is added in the browser, so nothing more crosses the link. The page's own origin is not intercepted.
    """
    from playwright.sync_api import Error as BrowserError

    # A page that no server sent counts as public, and could not fetch from a private address.
    with suppress(BrowserError):
        page.context.grant_permissions(["local-network-access"])
    session = page.context.new_cdp_session(page)
    others = patterns_outside(f"{origin_of(page.url)}/")
    stages = ["Response"]

    def intercept() -> None:
        patterns = [{"urlPattern": text, "requestStage": stage} for stage in stages for text in others]
        session.send("Fetch.enable", {"patterns": patterns})

    def allow(paused: dict[str, Any]) -> None:
        request_id = {"requestId": paused["requestId"]}
        # The player may have abandoned the request by now.
        with suppress(BrowserError):
            if paused["request"]["method"] == "OPTIONS":
                # Only a header that a manifest asks for, such as CMCD's, brings a preflight. Stopping requests takes
                # time, so it begins with the first of those. The rest then do not cross the link.
                if "Request" not in stages:
                    stages.append("Request")
                    intercept()
                preflight = {"responseCode": 200, "responseHeaders": _CORS_HEADERS, "body": ""}
                session.send("Fetch.fulfillRequest", request_id | preflight)
            elif "responseStatusCode" in paused:
                session.send("Fetch.continueResponse", request_id | _with_cors(paused))
            else:
                session.send("Fetch.continueRequest", request_id)

    session.on("Fetch.requestPaused", allow)
    intercept()


def patterns_outside(prefix: str) -> list[str]:
    """Wildcard patterns for the URLs that do not begin with the prefix. The DevTools protocol has no negation."""
    patterns = []
    for length, expected in enumerate(prefix):
        for other in _URL_CHARACTERS.replace(expected, ""):
            patterns.append(f"{prefix[:length]}{other}*")
    return patterns


def _with_cors(paused: dict[str, Any]) -> dict[str, Any]:
    own_headers = [header for header in paused["responseHeaders"] if not _is_cors(header["name"])]
    return {
        "responseCode": paused["responseStatusCode"],
        # Chromium needs one for a status that it does not know, such as a CDN's 522. HTTP/2 has none.
        "responsePhrase": paused.get("responseStatusText") or "-",
        "responseHeaders": [*own_headers, *_CORS_HEADERS],
    }


def _is_cors(header: str) -> bool:
    return header.lower().startswith("access-control-")
