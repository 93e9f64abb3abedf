"""Opens what others have made, the same way under every PyAV."""

from typing import Any, BinaryIO

import av
from av.container import InputContainer

# Before version 19, PyAV fails on a tag that is not UTF-8 unless it is told otherwise. Since then it cannot be told.
_ANY_TAGS: dict[str, Any] = {"metadata_errors": "ignore"} if int(av.__version__.split(".")[0]) < 19 else {}


def open_input(source: str | BinaryIO) -> InputContainer:
    """A path, or bytes. A playlist could otherwise name addresses on the network."""
    file, protocols = (f"file:{source}", "file") if isinstance(source, str) else (source, "none")
    container: InputContainer = av.open(file, "r", options={"protocol_whitelist": protocols}, **_ANY_TAGS)
    return container
