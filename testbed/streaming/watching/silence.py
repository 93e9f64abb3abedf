"""Why a page never played. If the link may be the cause, that is a result; if not, the run has failed."""

from collections.abc import Sequence
from dataclasses import dataclass

from testbed.results.events import Trouble
from testbed.streaming.watching.video_log import VideoLog

_HAS_A_PICTURE = 2
_MEDIA_ERRORS = {1: "its loading was stopped", 2: "its download broke", 3: "it cannot be decoded"}
_NO_SOURCE = "it is not there, or is of a kind that Chromium cannot play"


@dataclass(frozen=True, slots=True)
class Signs:
    """What the browser saw beside the videos.

    `awaited` is a request that the link was still carrying at the end, or that timed out or broke on it. `refused` is
    the first that failed otherwise, and `complaint` the first error in the console.
    """

    awaited: str = ""
    refused: str = ""
    complaint: str = ""


def why_silent(time_s: float, videos: Sequence[VideoLog], selector: str | None, signs: Signs) -> Trouble:
    wanted = sorted((v for v in videos if v.standing.get("selected")), key=lambda v: -v.standing.get("area", 0))
    standing = wanted[0].standing if wanted else {}
    fault, is_link = standing.get("fault"), bool(signs.awaited)
    if fault:
        what = _MEDIA_ERRORS.get(fault["code"], _NO_SOURCE)
        cause, mend = (
            f"its video {standing['address']} failed: {what}",
            "check its address and codec; there is no H.265",
        )
        is_link &= not signs.refused and fault["code"] != 3
    elif standing.get("paused") and standing["readyState"] >= _HAS_A_PICTURE and wanted[0].asked_s > time_s:
        cause, mend = (
            "its video is loaded, and nothing asked it to play",
            "give it `autoplay`, or a `script` that clicks",
        )
        is_link = is_link and standing["levelS"] < 1
    elif standing.get("local"):
        cause, mend = (
            "its video shows a camera or a canvas, and no call came",
            "check its signalling, and that the other end is there",
        )
    elif videos and not wanted:
        cause, mend = f"none of its videos matches `{selector}`", "mend `selector`, or remove it"
    elif wanted:
        cause, mend = "its video got no media", "check the stream's address, or give a `script` that starts it"
    else:
        cause, mend = "it has no video", "check the address, or give a `script` that clicks or logs in"
    if is_link:
        return Trouble(time_s, f"the page never played: it was still waiting for {signs.awaited}", False)
    told = [cause, signs.refused, signs.complaint and f"its console says: {signs.complaint}"]
    return Trouble(time_s, f"the page never played: {'; '.join(filter(None, told))} ({mend}; see last.jpg)", True)
