"""A job's clips, as a watcher needs to know them."""

from testbed.engines.job import Job
from testbed.media import packaging
from testbed.media.clip import Clip
from testbed.streaming.watching.own_media import OwnMedia


def own_media(job: Job) -> OwnMedia:
    """RTSP has no segments, so it is told by the second."""
    settings, clips = job.plan.settings, [Clip(folder) for folder in job.clips]
    indexes, packaged = [clip.index for clip in reversed(clips)], bool(settings.server.row.manifest)
    return OwnMedia(indexes, packaging.repeats_after_s(clips, packaged), settings.media.segment_s if packaged else 1.0)
