"""Records what the observer notes of the broken players in Chromium, on loopback, into `recorded`.

Run it on an idle machine after a change to the observer's scripts: python -m tests.pages.record [NAME...]
"""

import gzip
import json
import sys
import tempfile
import threading
import time
from dataclasses import asdict
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from playwright.sync_api import sync_playwright

from testbed.engines.live.browser import chromium, visit
from testbed.engines.live.browser.requests import Requests
from testbed.engines.live.browser.watcher import LAST_NOTES_S, Watcher
from testbed.network.clock import Clock
from tests.pages.broken_players import PAGES, make_site

RECORDED = Path(__file__).with_name("recorded")
DURATION_S = 10


class QuietFiles(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


def record(browser, address):
    tab = chromium.Tab(browser.new_page(), "")
    tab.page.on("console", tab.hear)
    tab.page.on("pageerror", tab.hear_exception)
    watcher = Watcher(tab.page, None, False)
    requests = Requests(tab.page)
    requests.clock = clock = Clock(time.time())
    notes = []
    tab.page.goto(address, wait_until="commit")
    while clock.now() < DURATION_S + LAST_NOTES_S:
        watcher.read(0.25, notes.append)
    signs = asdict(visit.signs_of(tab, requests, DURATION_S))
    tab.page.context.close()
    fetched = [asdict(request) for request in requests.finish(DURATION_S)]
    return {"zero_s": clock.stamp_zero_s, "signs": signs, "requests": fetched, "notes": notes}


def main(names):
    RECORDED.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as site, sync_playwright() as playwright:
        make_site(Path(site))
        server = ThreadingHTTPServer(("127.0.0.1", 0), partial(QuietFiles, directory=site))
        threading.Thread(target=server.serve_forever, daemon=True).start()
        browser = playwright.chromium.launch(executable_path=chromium.find(False), args=chromium.FLAGS)
        for name in names or PAGES:
            recording = record(browser, f"http://127.0.0.1:{server.server_port}/{name}.html")
            (RECORDED / f"{name}.json.gz").write_bytes(gzip.compress(json.dumps(recording).encode(), mtime=0))
        server.shutdown()


if __name__ == "__main__":
    main(sys.argv[1:])
