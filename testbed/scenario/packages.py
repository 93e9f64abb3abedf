"""A folder that the user has already packaged."""

from functools import lru_cache
from pathlib import Path

from testbed.inputs.fields import MisfitError
from testbed.scenario.protocols import PROTOCOLS


@lru_cache(maxsize=64)
def find_manifest(folder: str, protocol: str, given: str | None) -> str:
    """Its path inside the folder. Raises MisfitError."""
    root = Path(folder)
    if not root.is_dir():
        raise MisfitError(("server", "folder"), "this is not a folder", "give the one that holds the manifest")
    if given:
        if not (root / given).is_file() or root.resolve() not in (root / given).resolve().parents:
            raise MisfitError(
                ("server", "manifest"), f"there is no {given} in {root}", "give its path from that folder"
            )
        return Path(given).as_posix()
    suffix = Path(PROTOCOLS[protocol].manifest).suffix
    # Packagers often make a folder of their own inside. A Mac leaves a hidden twin beside each file that it copies.
    levels = (
        [path for path in root.glob(f"{up}[!.]*") if path.suffix.lower() == suffix and path.is_file()]
        for up in ("", "*/", "*/*/")
    )
    found = next(filter(None, levels), [])
    found = [path for path in found if b"#EXT-X-STREAM-INF" in path.read_bytes()] or found
    if len(found) != 1:
        cause = f"the folder holds {len(found)} files that could be the {protocol.upper()} manifest"
        raise MisfitError(("server", "folder"), cause, "name it with server.manifest")
    return found[0].relative_to(root).as_posix()
