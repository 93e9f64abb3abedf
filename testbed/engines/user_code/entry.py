"""Where a user's class or function is, and what it needs."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from testbed.scenario.imports import Imports, find_module, imports_of, package_of


@dataclass(frozen=True, slots=True)
class Entry:
    """A class or function, by its `name` in a `file` or else in a `module`.

    `method` is the one that a class must have. `folders` are searched for imports before `sys.path`.
    """

    file: str
    module: str
    name: str
    method: str
    timeout_s: float
    folders: Sequence[str] = ()

    @property
    def title(self) -> str:
        """As a scenario names it."""
        return f"{Path(self.file).name or self.module}:{self.name}"

    @property
    def own_package(self) -> str:
        """The package that counts as the user's, even if it is installed."""
        return self.module.partition(".")[0]

    def search_path(self) -> list[str]:
        beside = []
        if self.file:
            beside.append(str(Path(self.file).parent))
            if package := package_of(Path(self.file)):
                beside.append(str(package[0]))
        return [*beside, *self.folders, *sys.path]

    def files(self) -> list[Path]:
        """Those of its packages, then its own. Empty if the module is not found."""
        if not self.file:
            return find_module(self.module, self.search_path())
        file = Path(self.file)
        if package := package_of(file):
            return find_module(package[1], [str(package[0])]) or [file]
        return [file]

    def folder(self) -> Path:
        """That of its own file. The files that it reads are named from there."""
        files = self.files()
        return files[-1].parent if files else Path.cwd()

    def imports(self) -> Imports:
        return imports_of(self.files(), self.search_path(), self.own_package)
