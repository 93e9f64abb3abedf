"""A page's requests, from the DevTools protocol's events."""

from itertools import count
from types import SimpleNamespace

import pytest

from testbed.engines.live.browser import requests as module
from testbed.engines.live.browser.requests import MOST_OPEN, MOST_PER_URL, Requests
from testbed.streaming.watching.offered import MOST_MANIFESTS

SITE = "http://example.test"


class Browser:
    """Stands for the page and its DevTools session."""

    def __init__(self):
        self._listeners = {}
        self._keys = count()
        self._bodies = {}
        self.bodies_read = 0
        self.context = SimpleNamespace(new_cdp_session=lambda _: self)
        self.requests = Requests(self)
        self.requests.clock = SimpleNamespace(stamp_zero_s=0.0, epoch_s=0.0)

    def on(self, name, listener):
        self._listeners[name] = listener

    def send(self, name, told):
        if name != "Network.getResponseBody":
            return {}
        self.bodies_read += 1
        return {"body": self._bodies[told["requestId"]], "base64Encoded": False}

    def emit(self, name, key, at_s, **told):
        self._listeners[f"Network.{name}"]({"requestId": key, "timestamp": at_s, **told})

    def begin(self, path, at_s=1.0, kind="Fetch", key=None, **told):
        key = key or str(next(self._keys))
        request = {"url": SITE + path, "headers": {}}
        self.emit("requestWillBeSent", key, at_s, wallTime=at_s, type=kind, request=request, **told)
        return key

    def answer(self, key, at_s=1.0, status=200):
        self.emit("responseReceived", key, at_s, response=response(status, at_s))

    def get(self, path, at_s=1.0, status=200, body="", kind="Fetch"):
        key = self.begin(path, at_s, kind)
        self._bodies[key] = body
        self.answer(key, at_s, status)
        self.emit("loadingFinished", key, at_s, encodedDataLength=1100)

    def fail(self, path, error, at_s=1.0, status=None):
        key = self.begin(path, at_s)
        if status:
            self.answer(key, at_s, status)
        self.emit("loadingFailed", key, at_s, errorText=f"net::ERR_{error}")

    def join_live_stream(self, more=""):
        self.get("/live/a.m3u8", 0.5, body=f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\npiece7\n{more}")
        self.requests.settle()


def response(status, at_s):
    timing = {"requestTime": at_s, "receiveHeadersEnd": 0}
    return {"status": status, "mimeType": "application/octet-stream", "encodedDataLength": 100, "timing": timing}


@pytest.fixture
def browser():
    return Browser()


def test_only_a_request_that_broke_has_an_error(browser):
    browser.get("/whole.ts")
    browser.fail("/reset.ts", "CONNECTION_RESET", status=200)
    browser.fail("/abandoned.ts", "ABORTED")
    browser.fail("/refused.ts", "ABORTED", status=403)
    browser.fail("/late.ts", "CONNECTION_RESET", at_s=4.9)
    browser.emit("loadingFailed", browser.begin("/after.ts"), 5.1, errorText="net::ERR_TIMED_OUT")
    browser.begin("/open.ts")
    reset = 0, "net::ERR_CONNECTION_RESET"
    told = [(request.status, request.error) for request in browser.requests.finish(5)]
    assert told == [(200, None), reset, (0, None), (403, None), reset, (0, None), (0, None)]


def test_a_refusal_counts_though_the_page_never_reads_its_body(browser):
    browser.answer(browser.begin("/0.ts"), status=403)
    assert [request.status for request in browser.requests.finish(5)] == [403]
    assert browser.requests.refused == f"{SITE}/0.ts gave 403"
    assert not browser.requests.awaited(5)


@pytest.mark.parametrize("path", ["/api/heartbeat", "/live/heartbeat", "/thumbnails/7.jpg"])
def test_a_404_for_what_is_no_segment_does_not_stop_a_live_stream(browser, path):
    browser.join_live_stream()
    for at_s in range(1, 20):
        browser.get(path, at_s, 404)
    assert browser.requests.staleness.is_live
    assert not browser.requests.staleness.cause


@pytest.mark.parametrize("name", ["piece{}", "part{}.1.m4s"])
def test_missing_segments_do_though_a_heartbeat_is_answered(browser, name):
    browser.join_live_stream('#EXT-X-PRELOAD-HINT:TYPE=PART,URI="part8.0.m4s"\n')
    for at_s in range(1, 20):
        browser.get("/live/" + name.format(7 + at_s), at_s, 404)
        browser.get("/api/heartbeat", at_s)
    assert "missing from second 1 to 5" in browser.requests.staleness.cause


def test_a_segment_is_known_after_a_redirect(browser):
    browser.join_live_stream()
    for at_s in range(1, 20):
        key = browser.begin("/live/piece8", at_s)
        browser.begin("/edge/abc", at_s, key=key, redirectResponse=response(302, at_s))
        browser.answer(key, at_s, 404)
        browser.emit("loadingFinished", key, at_s)
    assert browser.requests.staleness.cause


def test_a_refusal_of_media_is_named_before_that_of_a_script_or_a_heartbeat(browser):
    browser.get("/api/heartbeat", status=404)
    assert browser.requests.refused == f"{SITE}/api/heartbeat gave 404"
    browser.get("/player.js", status=500, kind="Script")
    assert browser.requests.refused == f"{SITE}/player.js gave 500"
    browser.get("/0.ts?token=secret", status=403)
    browser.get("/1.ts", status=404)
    assert browser.requests.refused == f"{SITE}/0.ts gave 403"


def test_what_the_link_broke_is_awaited_and_not_refused(browser):
    browser.fail("/0.ts", "TIMED_OUT")
    assert not browser.requests.refused
    assert "0.ts, which failed with net::ERR_TIMED_OUT" in browser.requests.awaited(9)


def test_a_body_that_is_still_coming_is_awaited(browser):
    key = browser.begin("/config")
    browser.answer(key)
    browser.emit("dataReceived", key, 2)
    assert browser.requests.awaited(9) == f"{SITE}/config"


def test_a_heartbeat_or_an_unread_answer_is_not(browser):
    browser.answer(browser.begin("/config"))
    for at_s in range(1, 10):
        browser.get(f"/api/heartbeat?n={at_s}", at_s)
    browser.begin("/api/heartbeat", 9)
    assert not browser.requests.awaited(9.1)


def test_a_flood_of_one_url_pushes_out_neither_media_nor_other_errors(browser):
    for number in range(MOST_PER_URL + 100):
        browser.get(f"/beacon?n={number}", status=404)
    browser.get("/0.ts")
    browser.get("/licence", status=500)
    kept = browser.requests.finish(5)
    assert len(kept) == MOST_PER_URL + 2
    assert [request.url for request in kept[-2:]] == [f"{SITE}/0.ts", f"{SITE}/licence"]
    assert [notice.kind for notice in browser.requests.notices] == ["request_limit"]


def test_nor_does_a_flood_of_many(browser, monkeypatch):
    monkeypatch.setitem(module.MOST_KEPT, "requests", 50)
    for number in range(100):
        browser.get(f"/beacon/{number}")
    browser.get("/0.ts")
    browser.get("/licence", status=500)
    assert len(browser.requests.finish(5)) == 52
    assert [notice.kind for notice in browser.requests.notices] == ["request_limit"]


def test_long_urls_use_up_the_limit_sooner(browser, monkeypatch):
    monkeypatch.setitem(module.MOST_KEPT, "requests", 50)
    for number in range(50):
        browser.get(f"/beacon/{number}?" + "x" * 100_000)
    assert sum(len(request.url) for request in browser.requests.finish(5)) <= 50 * 500


def test_requests_that_never_end_do_not_push_out_one_for_media(browser):
    browser.begin("/0.ts")
    for number in range(MOST_OPEN + 100):
        browser.begin(f"/poll/{number}")
    assert len(browser.requests.finish(5)) == MOST_OPEN + 1
    assert browser.requests.awaited(5) == f"{SITE}/0.ts"
    assert [notice.kind for notice in browser.requests.notices] == ["request_limit"]


def test_a_flood_of_manifests_costs_few_round_trips(browser):
    for number in range(1000):
        browser.get(f"/{number % 100}.m3u8?n={number}", body="#EXTM3U")
    browser.requests.settle()
    assert browser.bodies_read == 20
    assert [notice.kind for notice in browser.requests.notices] == ["request_limit"]


def test_more_manifests_than_are_read_give_a_notice(browser):
    for number in range(MOST_MANIFESTS + 1):
        assert not browser.requests.notices
        browser.get(f"/{number}.m3u8", body="#EXTM3U")
        browser.requests.settle()
    assert [notice.kind for notice in browser.requests.notices] == ["request_limit"]
