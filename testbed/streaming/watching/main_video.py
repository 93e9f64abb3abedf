"""Which of a page's video elements make up its main video area."""

import math
from collections.abc import Sequence

from testbed.streaming.watching.element_log import END_SLACK_S
from testbed.streaming.watching.video_log import VideoLog

# A video with this share of the main one's area may stand in its place, as a 4:3 advert does in a 16:9 player.
ALIKE = 0.7
# Beside an idle video of over four times its area, one that plays is a thumbnail.
_THUMBNAIL = 0.25
# One video may fade into the next for this long. Any longer, and they play side by side.
_OVERLAP_S = 1.0
_SAME_PLACE_PX = 50
_LEAST_PLAYER_AREA = 320 * 180


def main_videos(videos: Sequence[VideoLog]) -> list[VideoLog]:
    """The main video first, and then those that take its place for a while. It need never have shown a frame."""
    visible = [video for video in videos if video.element.standing.get("selected") and video.element.area]
    if not visible:
        return []
    largest_area = max(video.element.area for video in visible)
    if any(_is_for_watching(video, largest_area) for video in visible):
        # A looping background may be larger than the player in front of it.
        visible = [video for video in visible if not _is_decoration(video)]
        largest_area = max(video.element.area for video in visible)
    asked = [video for video in visible if _was_asked(video) and _may_be_main(video, largest_area)]
    least_area = ALIKE * max(video.element.area for video in asked or visible)
    alike = [video for video in visible if video.element.area >= least_area]
    main = max((video for video in alike if video in asked or not asked), key=_rank)
    others = [video for video in visible if video is not main and (video in alike or _follows(video, main))]
    return [main, *(video for video in others if not _plays_beside(video, main))]


def expects_more(main: Sequence[VideoLog], videos: Sequence[VideoLog], last: VideoLog) -> bool:
    """Whether only adverts have played to their end, and a longer video is waiting. `last` showed the last frame."""
    if last.element.standing.get("hasSource") and not last.element.length_s and last.element.played_length_s:
        # It was given another source, which has not loaded.
        return True
    most_s = max(video.element.played_length_s for video in main) + END_SLACK_S
    for video in videos:
        element = video.element
        if video in main and video.shown:
            if element.unfinished_s > most_s:
                return True
        elif not (video.shown or 0 < element.length_s <= most_s) and _waits_behind(video, last, video in main):
            return True
    return False


def _was_asked(video: VideoLog) -> bool:
    return video.element.was_asked or bool(video.element.standing.get("autoplay"))


def _is_decoration(video: VideoLog) -> bool:
    standing = video.element.standing
    return bool(standing.get("loops") and standing.get("muted"))


def _is_for_watching(video: VideoLog, largest_area: int) -> bool:
    standing = video.element.standing
    is_large = video.element.area >= min(_LEAST_PLAYER_AREA, _THUMBNAIL * largest_area)
    is_player = is_large or standing.get("controls") or not standing.get("muted")
    return bool(is_player) and _was_asked(video) and not _is_decoration(video)


def _may_be_main(video: VideoLog, largest_area: int) -> bool:
    share = video.element.area / largest_area
    return share >= (ALIKE if _is_decoration(video) else _THUMBNAIL)


def _rank(video: VideoLog) -> tuple[bool, float]:
    """The content is longer than its adverts. One whose length is unknown may be the content, and stuck."""
    return not _is_decoration(video), video.element.longest_s or math.inf


def _follows(video: VideoLog, main: VideoLog) -> bool:
    """Whether it was first asked to play after the main one had ended, as content that is smaller than its advert."""
    if not (main.element.has_ended and video.element.wanted):
        return False
    is_later = video.element.wanted[0][0] > main.screen.last_s - _OVERLAP_S
    return is_later and video.element.area >= _THUMBNAIL * main.element.area


def _plays_beside(video: VideoLog, main: VideoLog) -> bool:
    """Whether it shows frames while the main video should. Such frames must not hide a stall of that."""
    if _is_decoration(video) and not _is_decoration(main):
        return True
    overlap_s = 0.0
    wanted = iter(main.element.wanted)
    start_s, end_s = next(wanted, (math.inf, math.inf))
    for span in video.screen.spans:
        while start_s < span.last_s:
            overlap_s += max(0.0, min(end_s, span.last_s) - max(start_s, span.start_s))
            if end_s > span.last_s:
                break
            start_s, end_s = next(wanted, (math.inf, math.inf))
    return overlap_s > _OVERLAP_S


def _waits_behind(video: VideoLog, last: VideoLog, is_main: bool) -> bool:
    """Whether it lies where `last` played, or was given a source and is still kept hidden."""
    element = video.element
    if not element.area:
        has_source = element.standing.get("hasSource") or element.standing.get("address")
        return bool(has_source and element.standing.get("selected")) and not _is_decoration(video)
    if not (is_main and element.standing.get("area")):
        return False
    if not (element.centre and last.element.centre):
        return True
    return math.dist(element.centre, last.element.centre) < _SAME_PLACE_PX
