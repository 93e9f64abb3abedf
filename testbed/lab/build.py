"""This very code: its identity, and a wheel of it. A version number alone would not tell two checkouts apart."""

import base64
import hashlib
import io
import zipfile
from functools import cache
from importlib.metadata import distribution
from pathlib import Path

from testbed.scenario.shipped_files import shipped_folder

_PACKAGE = Path(__file__).parents[1]
_WHEEL = "Wheel-Version: 1.0\nGenerator: qoe-testbed\nRoot-Is-Purelib: true\nTag: py3-none-any\n"


@cache
def code_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        digest.update(path.relative_to(_PACKAGE).as_posix().encode() + path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]


def own_wheel() -> tuple[str, bytes]:
    """Its file name and bytes. It is packed from the installed files, since a user need not have the sources."""
    installed = distribution("qoe-testbed")
    files = {
        f"{prefix}/{path.relative_to(folder).as_posix()}": path.read_bytes()
        for prefix, folder in (("testbed", _PACKAGE), ("testbed/scenario/shipped", shipped_folder()))
        for path in folder.rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    files["testbed/scenario/inventory.yaml"] = shipped_folder().with_name("inventory.yaml").read_bytes()
    stem = f"qoe_testbed-{installed.version}"
    files[f"{stem}.dist-info/WHEEL"] = _WHEEL.encode()
    for name in ("METADATA", "entry_points.txt"):
        files[f"{stem}.dist-info/{name}"] = (installed.read_text(name) or "").encode()
    record = [f"{name},sha256={_hash(data)},{len(data)}\n" for name, data in files.items()]
    files[f"{stem}.dist-info/RECORD"] = "".join([*record, f"{stem}.dist-info/RECORD,,\n"]).encode()
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as wheel:
        for name, data in files.items():
            wheel.writestr(name, data)
    return f"{stem}-py3-none-any.whl", packed.getvalue()


def _hash(data: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).decode().rstrip("=")
