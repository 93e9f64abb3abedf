"""The built-in HTTP origin on any engine: what it serves, and the files that it leaves."""

from collections.abc import Mapping
from pathlib import Path

from testbed.engines.job import Job
from testbed.media import packaging
from testbed.scenario.schema import Settings
from testbed.scenario.served_folder import ServedFolder
from testbed.streaming.http.cap import Viewers

TYPES = {
    ".mpd": "application/dash+xml",
    ".m3u8": "application/vnd.apple.mpegurl",
    ".m4s": "video/mp4",
    ".ts": "video/mp2t",
}


def folder_of(job: Job) -> Path:
    settings = job.plan.settings
    if settings.server.folder:
        return Path(settings.server.folder)
    return packaging.package(job.clips, settings.media.segment_s, package_length_s(settings))


def served_folder(job: Job) -> ServedFolder:
    return ServedFolder(folder_of(job), job.plan.settings.script_files)


def package_length_s(settings: Settings) -> float:
    """Long enough that no player runs out of things to fetch before the run ends."""
    return settings.duration_s + max(client.max_buffer_s for client in settings.clients)


def write_received(viewers: Viewers, job: Job, addresses: Mapping[str, str]) -> None:
    settings = job.plan.settings
    for client in settings.clients:
        address, files = addresses[client.name], job.folder.host(client.name, create=True)
        files.write_received([entry for entry in viewers.feedback[address] if entry.time_s < settings.duration_s], [])
        if viewers.limits[address]:
            files.write_adaptations(viewers.limits[address])
