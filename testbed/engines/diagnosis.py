"""What this machine can do, found by trying."""

import os
import platform
import shlex
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from pkgutil import resolve_name

from testbed import extras
from testbed.engines.this_machine import Engines
from testbed.errors import MachineError
from testbed.media.cache import cache_folder, recipe_for
from testbed.media.clip import VIDEO_FILE
from testbed.network.machine import no_netem, no_qdiscs
from testbed.processes import cores
from testbed.scenario.media import PATTERN, Media
from testbed.scenario.players import CHECK_SANDBOX, PLAYERS, WATCHERS
from testbed.scenario.protocols import DEFAULT_CONGESTION_CONTROL, FIND_CADDY

_AS_ABOVE = "needs namespaces, as above"


@dataclass(frozen=True, slots=True)
class Finding:
    """Without what is `needed`, no engine can stream."""

    subject: str
    works: bool
    detail: str
    mend: str = ""
    needed: bool = False


def diagnose() -> Iterator[Finding]:
    load = f", load {os.getloadavg()[0]:.1f}" if hasattr(os, "getloadavg") else ""
    system = f"{platform.system()} {platform.release()}, Python {platform.python_version()}, {cores()} cores{load}"
    yield Finding("machine", True, system)
    yield _attempt("codecs", _codecs, needed=True)
    yield _attempt("media cache", _cache, needed=True)
    with closing(Engines()) as engines:

        def userspace() -> str:
            engines.host().probe()
            return "namespaces work"

        def congestion_control() -> str:
            engines.host().probe(congestion_control=DEFAULT_CONGESTION_CONTROL)
            return f"{DEFAULT_CONGESTION_CONTROL}, unless a scenario sets another"

        def netem() -> str:
            if not engines.host().probe(bridged=True):
                raise no_netem(platform.release())
            return "the kernel has NetEm"

        def queues() -> str:
            if missing := engines.missing_qdiscs():
                raise no_qdiscs(platform.release(), missing)
            return "the kernel has their qdiscs"

        def switch() -> str:
            engines.host().probe(hosts=2)
            return "the kernel has bridges"

        yield (live := _attempt("engine userspace", userspace))
        for subject, test in (("engine netem", netem), ("several clients", switch), ("TCP", congestion_control)):
            yield (found := _attempt(subject, test) if live.works else Finding(subject, False, _AS_ABOVE))
            if test is netem and found.works:
                yield _attempt("aqm on netem", queues)
    yield Finding("engine virtual", True, "needs no privileges")
    for extra in extras.EXTRAS:
        yield _attempt(f"extra {extra}", partial(_extra, extra))
    yield _attempt("browser", partial(_player, CHECK_SANDBOX))
    for kind, rows in (("player", PLAYERS), ("watch", WATCHERS)):
        yield from (_attempt(f"{kind} {name}", partial(_player, row.find)) for name, row in rows.items() if row.find)
    yield _attempt("http 2 and 3", partial(_player, FIND_CADDY))


def _extra(extra: extras.Extra) -> str:
    extras.require(extra)
    return f"installed, for {extras.EXTRAS[extra][0]}"


def _player(find: str) -> str:
    if sys.platform != "linux":
        raise MachineError("it needs namespaces")
    return str(resolve_name(find)(fetch=False))


def _attempt(subject: str, test: Callable[[], str], needed: bool = False) -> Finding:
    try:
        return Finding(subject, True, test(), needed=needed)
    except MachineError as error:
        return Finding(subject, False, error.cause, error.mend, needed)


def _codecs() -> str:
    mend = (
        f"for PyAV's own wheel, run: {shlex.quote(sys.executable)} -m pip install --force-reinstall --only-binary av av"
    )
    try:
        import av

        for name in ("libx264", "aac"):
            av.Codec(name, "w")
    except (ImportError, ValueError) as error:
        raise MachineError(f"PyAV cannot encode H.264 and AAC: {error}", mend) from None
    try:
        _use_a_video()
    except Exception as error:
        raise MachineError(f"PyAV {av.__version__} cannot read a video that it wrote: {error}", mend) from None
    return f"PyAV {av.__version__} encodes H.264 and AAC, and reads a video"


def _use_a_video() -> None:
    """Encodes the pattern, then takes that file as a user's source."""
    from testbed.media.encoding import encode

    source = PATTERN
    with tempfile.TemporaryDirectory() as temporary:
        for name in ("made", "read"):
            (folder := Path(temporary, name)).mkdir()
            recipe = recipe_for(Media.model_validate({"source": source, "size": "64x48"}), 0.2)
            encode(recipe, folder)
            source = str(folder / VIDEO_FILE)


def _cache() -> str:
    folder = cache_folder()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        mend = "set TESTBED_CACHE to a folder that you can write to"
        raise MachineError(f"{folder}: {error.strerror}", mend) from None
    return str(folder)
