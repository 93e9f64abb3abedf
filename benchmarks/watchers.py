"""Users' own players: what each costs, what the screen's watcher costs beside FFmpeg's, and the rate of the way out."""

import math
import re
import sys
from itertools import product
from pathlib import Path

import psutil
from harness import header, records, row, scenario, testbed, workspace

sys.path.append(str(Path(__file__).absolute().parents[1]))
from tests.interop.island import LOOPBACK_PORT, island

SHORT_S, LONG_S = 5, 25
LINK = {"down": {"rate": "4Mbit"}}
MEDIA = ({"size": "640x360", "fps": 25, "ladder": ["700kbit"]}, {"size": "1280x720", "fps": 30, "ladder": ["2500kbit"]})
CLIENTS = {
    **{name: {"player": name} for name in ("http", "dashjs", "hlsjs", "shaka")},
    "a page": {"page": "page.html?$url"},
    "ffplay, watched": {"command": ["ffplay", "$url"], "watch": "screen"},
}
# The peer does no more than fetch the stamp's rows, as often as the watcher looks.
GRAB = (
    "ffplay $url & ffmpeg -benchmark -f x11grab -framerate 125 -video_size 1280x16 -t 20 -i $$DISPLAY -f null -; wait"
)


def busy_s(path: Path, duration_s: int, tries: int = 3) -> float:
    """Of the whole machine, since what a run's end kills is in nobody's account."""
    before, out = psutil.cpu_times(), path.parent / f"{path.stem}-{len(list(path.parent.iterdir()))}"
    testbed("run", path, "--set", f"duration={duration_s}s", "--no-report", "--out", out, allow_invalid=True)
    if len(records(out)[0]["attempts"]) > 1:
        return busy_s(path, duration_s, tries - 1) if tries > 1 else math.nan
    after = psutil.cpu_times()
    return sum(getattr(after, kind) - getattr(before, kind) for kind in ("user", "nice", "system", "softirq"))


def costs(folder: Path) -> None:
    (folder / "page.html").write_text("<video id=v autoplay></video><script>v.src = location.search.slice(1)</script>")
    header(["Cores for a whole run", *(f"{media['size']}, {media['fps']} fps" for media in MEDIA)])
    for media, name, duration_s in product(MEDIA, ("http", "ffplay, watched"), (SHORT_S, LONG_S)):
        keys = {"duration": "1s", "media": media, "server": {"protocol": "hls"}, "clients": [CLIENTS[name]]}
        busy_s(scenario(folder, "encoding", link=LINK, **keys), duration_s, 1)
    for name, client in CLIENTS.items():
        server = {"protocol": "dash" if name == "dashjs" else "hls"}
        paths = [
            scenario(folder, f"cost{n}", duration="1s", media=media, server=server, link=LINK, clients=[client])
            for n, media in enumerate(MEDIA)
        ]
        row(name, *(f"{(busy_s(path, LONG_S) - busy_s(path, SHORT_S)) / (LONG_S - SHORT_S):.2f}" for path in paths))


def beside_x11grab(folder: Path) -> None:
    client = {"command": ["sh", "-c", f"ffplay -v error $url & {GRAB}; wait"], "watch": "screen"}
    path = scenario(folder, "grab", duration=f"{LONG_S}s", media=MEDIA[0], server={"protocol": "hls"}, clients=[client])
    testbed("run", path, "--no-report", "--out", out := folder / "grab")
    ours = records(out)[0]["commands"]["viewer"]["watching_cpu_s"] / LONG_S
    said = (out / "runs/run_r1/viewer/stderr.log").read_text(errors="replace")
    theirs = sum(map(float, re.findall(r"bench: utime=([\d.]+)s stime=([\d.]+)s", said)[0])) / 20
    print(f"\nThe watcher takes {ours:.3f} of a core, and x11grab {theirs:.3f}: {ours / theirs:.2f} times as much.\n")


def way_out(folder: Path) -> None:
    """On a machine of its own, with no route out."""
    header(["Asked, Mbit/s", "curl through `testbed shell`", "Error"])
    with island(folder) as machine:
        for mbps in (1, 10, 50, 100):
            (folder / "file").write_bytes(bytes(size := mbps * 1_250_000))
            curl = "curl --noproxy '*' -so /dev/null -w '%{time_starttransfer} %{time_total}'"
            link = f"link={{both: {{delay: 5ms}}, down: {{rate: {mbps}Mbit}}}}"
            done = machine.testbed(
                "shell", "--set", link, "--", "sh", "-c", f"{curl} $TESTBED_HOST:{LOOPBACK_PORT}/file"
            )
            first_s, last_s = map(float, done.stdout.split())
            got = size * 8e-6 * 1514 / 1448 / (last_s - first_s)
            row(mbps, f"{got:.4g}", f"{got / mbps - 1:+.1%}")


if __name__ == "__main__":
    with workspace() as place:
        costs(place)
        beside_x11grab(place)
        way_out(place)
