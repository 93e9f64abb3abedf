"""A screen that nobody else sees, whose pixels lie in this process's memory."""

import mmap
import os
import secrets
import select
import shutil
import struct
import subprocess
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from testbed.errors import MachineError
from testbed.media.stamp import Levels

_PATIENCE_S = 60.0
_XWD_HEADER = struct.Struct(">25I")
_XWD_COLOUR_BYTES = 12
_ANY_ADDRESS = 0xFFFF


@dataclass(frozen=True, slots=True)
class Display:
    """`pixels` are rows of blue, green, red and a spare byte. `environment` leads a program to it."""

    pixels: Levels
    environment: dict[str, str]
    process: "subprocess.Popen[bytes]"


def program() -> str:
    if not (path := shutil.which("Xvfb")):
        raise MachineError("`watch: screen` needs Xvfb", "on Debian, run: sudo apt install xvfb")
    return path


@contextmanager
def display(width: int, height: int, environment: Mapping[str, str]) -> Iterator[Display]:
    """The pixels' file loses its name at once, so that it is not left whatever ends this process."""
    with ExitStack() as stack:
        key = stack.enter_context(tempfile.NamedTemporaryFile(prefix="xauth-"))
        fields = b"", b"", b"MIT-MAGIC-COOKIE-1", secrets.token_bytes(16)
        key.write(_ANY_ADDRESS.to_bytes(2) + b"".join(len(field).to_bytes(2) + field for field in fields))
        key.flush()
        with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as errors:
            told, teller = os.pipe()
            stack.callback(os.close, told)
            words = [program(), "-displayfd", str(teller), "-screen", "0", f"{width}x{height}x24", "-fbdir", folder]
            words += ["-auth", key.name, "-nolisten", "tcp", "-nolisten", "unix"]
            # The last keeps it from blanking the screen after ten minutes.
            words += ["-nocursor", "-noreset", "-br", "-s", "0"]
            process = subprocess.Popen(words, stderr=errors, env=environment, pass_fds=(teller,))
            stack.callback(process.wait)
            stack.callback(process.kill)
            os.close(teller)
            number = _line(told)
            if not number:
                errors.seek(0)
                said = " ".join(errors.read()[-300:].decode(errors="replace").split())
                raise MachineError(f"Xvfb did not start: {said}", "check that `Xvfb :9` runs here")
            pixels = _mapped(Path(folder, "Xvfb_screen0"))
        yield Display(pixels, {"DISPLAY": f":{number}", "XAUTHORITY": key.name}, process)


def _line(descriptor: int) -> str:
    line = b""
    while not line.endswith(b"\n") and select.select([descriptor], (), (), _PATIENCE_S)[0]:
        if not (part := os.read(descriptor, 16)):
            break
        line += part
    return line.decode().strip()


def _mapped(path: Path) -> Levels:
    with path.open("rb") as file:
        data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    header = _XWD_HEADER.unpack_from(data)
    width, height, row_bytes, start = header[4], header[5], header[12], header[0] + header[19] * _XWD_COLOUR_BYTES
    return np.frombuffer(data, np.uint8, height * row_bytes, start).reshape(height, -1, 4)[:, :width]
