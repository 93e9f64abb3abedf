"""The examples that come with the product, and how a bare name finds one."""

from pathlib import Path
from typing import Literal

from testbed.errors import InputError, nearest

Kind = Literal["scenario", "campaign", "study"]
_FOLDERS = {"scenario": "", "campaign": "campaigns", "study": "studies"}


def shipped_folder() -> Path:
    """Inside the wheel, or beside the package in a checkout. inventory.yaml lies next to it in both."""
    packaged = Path(__file__).with_name("shipped")
    return packaged if packaged.is_dir() else Path(__file__).parents[2] / "scenarios"


def shipped(kind: Kind) -> dict[str, Path]:
    return {file.stem: file for file in sorted((shipped_folder() / _FOLDERS[kind]).glob("*.yaml"))}


def is_bare(name: str | Path, folder: Path = Path()) -> bool:
    """Whether this stands for a shipped file, and not for a path from `folder`."""
    return Path(name).name == str(name) and not Path(name).suffix and not (folder / name).is_file()


def find_file(name: str | Path, kind: Kind) -> Path:
    if not is_bare(name):
        return Path(name)
    if str(name) not in (known := shipped(kind)):
        raise InputError(f"there is no such file or shipped {kind}", nearest(str(name), known), str(name))
    return known[str(name)]
