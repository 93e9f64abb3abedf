"""Says why a page shows no frames at the end of a run. Whether the link explains that is judged later."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from testbed.results.events import Diagnosis, Event, Failure
from testbed.streaming.session_states import SessionState
from testbed.streaming.watching.timeline import Timeline
from testbed.streaming.watching.video_log import VideoLog

# HTMLMediaElement.HAVE_CURRENT_DATA
_HAS_A_FRAME = 2


@dataclass(frozen=True, slots=True)
class Signs:
    """What the browser saw beside the videos.

    `awaited` is a request that the link was still carrying at the end, or that timed out or broke on it. `refused` is
    the first that failed otherwise. `exception` is the page's last uncaught one, `console_error` the last error that it
    logged, and `message` an error that it shows. A page that `is_hung` has stopped running its scripts.
    """

    awaited: str = ""
    refused: str = ""
    exception: str = ""
    console_error: str = ""
    message: str = ""
    is_hung: bool = False

    def added_to(self, cause: str) -> str:
        parts = [cause]
        if self.refused:
            parts.append(self.refused)
        if self.exception:
            parts.append(f"its script threw {self.exception}")
        elif self.console_error:
            parts.append(f"its console says: {self.console_error}")
        if self.message:
            parts.append(f"the page says: {self.message}")
        return "; ".join(parts)


def explained(
    timeline: Timeline, main: Sequence[VideoLog], videos: Sequence[VideoLog], selector: str | None, signs: Signs
) -> list[Event]:
    """The timeline's events, with all that is known of why the session does not end in play."""
    events = timeline.events
    if timeline.state is SessionState.FAILED:
        failure = next(event for event in reversed(events) if isinstance(event, Failure))
        named = replace(failure, cause=f"{signs.added_to(failure.cause)} (see last.jpg)")
        return [named if event is failure else event for event in events]
    if timeline.state is SessionState.STARTING:
        found = _why_not_started(main, videos, selector, signs)
    elif timeline.state in (SessionState.STALLED, SessionState.SEEKING):
        found = _why_stopped(timeline)
    else:
        found = None
    if not found:
        return events
    kind, cause, fix = found
    if signs.is_hung:
        kind = "hung"
        cause += ", and the page stopped responding"
    elif signs.exception:
        kind = "script_error"
    elif signs.refused:
        kind = "http_error"
    advice = f"{fix}; see last.jpg" if fix else "see last.jpg"
    return [*events, Diagnosis(timeline.end_s, kind, f"{signs.added_to(cause)} ({advice})")]


def _why_not_started(
    main: Sequence[VideoLog], videos: Sequence[VideoLog], selector: str | None, signs: Signs
) -> tuple[str, str, str] | None:
    """The kind, the cause and the fix. None if nothing is known to be wrong, and it is still loading."""
    standing = main[0].element.standing if main else {}
    never = "the page never played"
    if main and not main[0].element.was_asked and standing.get("readyState", 0) >= _HAS_A_FRAME:
        fix = "give it `autoplay`, or a `script` that clicks"
        if len(videos) > 1:
            fix += ", or name another video with `selector`"
        return "not_asked", f"{never}: its video is loaded, and nothing asked it to play", fix
    if standing.get("local"):
        fix = "check its signalling, and that the other end is there"
        return "no_call", f"{never}: its video shows a camera or a canvas, and no call came", fix
    if videos and not any(video.element.standing.get("selected") for video in videos):
        return "no_video", f"{never}: none of its videos matches `{selector}`", "correct `selector`, or remove it"
    if videos and not main:
        return "hidden", f"{never}: its video is never visible", "a video that is drawn on a canvas cannot be scored"
    if signs.awaited and not (signs.exception or signs.refused or signs.is_hung):
        return None
    if not videos:
        return "no_video", f"{never}: it has no video", "check the address, or give a `script` that clicks or logs in"
    if standing.get("readyState", 0) >= _HAS_A_FRAME:
        return "no_frames", f"{never}: its video is loaded, and did not move", ""
    fix = "check the stream's address, or give a `script` that starts it"
    return "no_media", f"{never}: its video got no media", fix


def _why_stopped(timeline: Timeline) -> tuple[str, str, str]:
    wait = timeline.spells[-1]
    second = f"second {wait.start_s:.1f}"
    if timeline.retried:
        return timeline.retried.kind, f"{timeline.retried.cause}, and the page's next attempt never played", ""
    if wait.state is SessionState.SEEKING:
        return "no_frames", f"no frame came after the seek at {second}", ""
    if wait.cause == "hand_over":
        return "no_frames", f"a video ended at {second}, and the next one never played", ""
    if wait.cause == "buffered":
        return "no_frames", f"the picture stopped at {second}, although media was buffered", ""
    return "no_media", f"the picture stopped at {second}, and no more media came", ""
