"""A made-up player, as an example: it downloads the whole of the best rung, and then plays its first segment."""

from urllib.request import ProxyHandler, build_opener

from testbed.protocols import dash
from testbed.results.events import End, Segment, Start, State


def run(role):
    def fetch(url):
        return build_opener(ProxyHandler({})).open(url).read()

    clock = role.start()
    rungs = dash.parse(fetch(role.url), role.url)[0].video
    best = rungs[-1]
    sizes = [len(fetch(piece.locator.url)) for piece in best.pieces]
    now_s, length_s = clock.now(), best.pieces[0].duration_s
    form = sizes[0] / 125 / length_s, best.width, best.height, best.fps, best.codec
    shown = State(now_s, "playing"), Segment(now_s, 0.0, length_s, len(rungs) - 1, *form)
    role.wait(length_s)
    role.write_events([Start(role.client.start_s, role.url), *shown, End(now_s + length_s, 0, None, None)])


def find(fetch):
    return "its modem is plugged in"
