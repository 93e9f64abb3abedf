"""Finds the files and libraries that users' Python code imports, without running it."""

import ast
import os
import site
import sys
import sysconfig
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

_OURS = "testbed"
# Compiled libraries open these by themselves, so Python does not see that they are read.
_BINARY_SUFFIXES = (".onnx", ".ort", ".tflite", ".pb", ".pt", ".pth", ".h5", ".keras", ".safetensors", ".so")
_SETS_VARIABLES = ("environ.setdefault", "environ.update", "putenv")
_NEVER_TRUE = ("__name__ == '__main__'", "TYPE_CHECKING", "typing.TYPE_CHECKING")


@dataclass
class Imports:
    """What a file of Python needs.

    `files` are the user's own, from that file on. `named_files` exist and are named by a string in the code, which
    may read or write them. `libraries` are installed, and can be imported ahead once `environment` is set.
    """

    files: list[Path] = field(default_factory=list)
    named_files: list[Path] = field(default_factory=list)
    libraries: list[str] = field(default_factory=list)
    environment: dict[str, str] = field(default_factory=dict)


def _installed_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages(), str(Path(__file__).parents[1])]
    return tuple(os.path.realpath(folder) + os.sep for folder in folders)


# Found ahead, since `sysconfig` imports modules, and `is_installed` is called from within imports.
_INSTALLED_FOLDERS = _installed_folders()


def is_installed(path: str | Path) -> bool:
    """Whether the file belongs to Python, to an installed library or to the testbed."""
    real = os.path.realpath(path)
    return real.startswith(_INSTALLED_FOLDERS) or "/site-packages/" in real or "/dist-packages/" in real


def find_module(name: str, folders: Sequence[str]) -> list[Path]:
    """The files that importing this module runs: those of its packages, then its own. Empty if it is not found."""
    specs = _specs(name, folders)
    return _files_of(specs) if len(specs) == len(name.split(".")) else []


def package_of(file: Path) -> tuple[Path, str] | None:
    """The folder from which a file with relative imports must be imported, and its dotted name there."""
    if not any(isinstance(node, ast.ImportFrom) and node.level for node in ast.walk(_parsed(file))):
        return None
    top = file.parent
    while (top.parent / "__init__.py").is_file() and top.parent != top:
        top = top.parent
    return top.parent, ".".join(file.with_suffix("").relative_to(top.parent).parts)


def imports_of(
    files: Sequence[Path], folders: Sequence[str], own_package: str = "", as_program: bool = False
) -> Imports:
    """Follows every import statement in these files, inside functions too.

    `folders` are searched as `sys.path` is. `own_package` counts as the user's even if it is installed.
    With `as_program`, the blocks under `if __name__ == "__main__"` count too.
    """
    found = Imports()
    waiting = list(files)
    can_import_ahead = True
    while waiting:
        file = waiting.pop(0)
        if file in found.files:
            continue
        found.files.append(file)
        if file.suffix != ".py":
            continue
        tree = _parsed(file)
        nodes = list(ast.walk(tree) if as_program else _reachable(tree))
        for name, place in _imported(nodes, file):
            top = name.partition(".")[0]
            specs = _specs(name, [str(place)] if place else folders)
            modules = _files_of(specs)
            if place or top == own_package or (top != _OURS and not any(map(is_installed, modules))):
                waiting += modules
            elif specs and top not in sys.stdlib_module_names:
                found.libraries.append(specs[-1].name)
        for path in _named_files(nodes, file.parent):
            if path.suffix in _BINARY_SUFFIXES:
                waiting.append(path)
            else:
                found.named_files.append(path)
        variables = _fixed_variables(tree)
        found.environment |= variables
        if sum(map(_sets_variable, nodes)) > len(variables):
            # A library may read the variable as it is imported, and only running the code gives its value.
            can_import_ahead = False
    if not can_import_ahead:
        return Imports(found.files, found.named_files)
    found.libraries = list(dict.fromkeys(found.libraries))
    return found


def _parsed(file: Path) -> ast.Module:
    """Empty if it cannot be parsed. Importing it then gives the error."""
    try:
        return _parse(file.read_bytes())
    except (OSError, SyntaxError, ValueError, RecursionError, MemoryError):
        return ast.Module([], [])


@lru_cache(maxsize=256)
def _parse(source: bytes) -> ast.Module:
    with warnings.catch_warnings():
        # Importing the file gives them, with its name.
        warnings.simplefilter("ignore")
        return ast.parse(source)


def _reachable(tree: ast.Module) -> Iterator[ast.AST]:
    """In the order of the source, without the blocks that an import never runs."""
    waiting: list[ast.AST] = [tree]
    while waiting:
        node = waiting.pop()
        yield node
        if isinstance(node, ast.If) and ast.unparse(node.test) in _NEVER_TRUE:
            waiting += reversed(node.orelse)
        else:
            waiting += reversed(list(ast.iter_child_nodes(node)))


def _imported(nodes: Sequence[ast.AST], file: Path) -> Iterator[tuple[str, Path | None]]:
    """Each name that may be a module. That of a relative import comes with the folder that it starts from."""
    for node in nodes:
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield alias.name, None
        elif isinstance(node, ast.ImportFrom) and node.level <= len(file.parents):
            place = file.parents[node.level - 1] if node.level else None
            for alias in node.names:
                yield (f"{node.module}.{alias.name}" if node.module else alias.name), place
        elif isinstance(node, ast.Call) and node.args and _called(node) in ("import_module", "__import__"):
            name = node.args[0]
            if isinstance(name, ast.Constant) and isinstance(name.value, str):
                yield name.value, None


def _called(call: ast.Call) -> str:
    return getattr(call.func, "attr", None) or getattr(call.func, "id", "")


def _specs(name: str, folders: Sequence[str]) -> list[ModuleSpec]:
    """Those of each part of a dotted name, as far as they are modules."""
    specs: list[ModuleSpec] = []
    places = [os.path.abspath(folder) for folder in folders]  # noqa: PTH100 (it also removes "..")
    parts = name.split(".")
    for count, part in enumerate(parts, 1):
        if not part.isidentifier():
            break
        for place in places:
            # A finder keeps its listing of a folder, and so could miss a file that was just written.
            if finder := sys.path_importer_cache.get(place):
                getattr(finder, "invalidate_caches", list)()
        spec = PathFinder.find_spec(part, places)
        if not spec and count == 1:
            spec = _editable(part)
        if not spec:
            break
        places = list(spec.submodule_search_locations or ())
        specs.append(ModuleSpec(".".join(parts[:count]), None, origin=spec.origin if spec.has_location else None))
    return specs


def _editable(name: str) -> ModuleSpec | None:
    """`pip install -e` may add a finder in place of a folder."""
    for finder in sys.meta_path:
        is_editable = str(getattr(finder, "__module__", "")).startswith(("__editable__", "editables"))
        if is_editable and (spec := finder.find_spec(name, None)):
            return spec
    return None


def _files_of(specs: Sequence[ModuleSpec]) -> list[Path]:
    return [Path(spec.origin) for spec in specs if spec.origin]


def _named_files(nodes: Sequence[ast.AST], folder: Path) -> Iterator[Path]:
    """A string names a file in the code's folder, or in a folder there that another string names."""
    texts = {node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)}
    names = sorted(text.strip("/") for text in texts if text.strip("/"))
    # Unlike pathlib's tests, these never raise.
    inner = [folder / name for name in names if os.path.isdir(folder / name)]  # noqa: PTH112
    for place in (folder, *inner):
        for name in names:
            if os.path.isfile(place / name):  # noqa: PTH113
                yield Path(os.path.normpath(place / name))


def _sets_variable(node: ast.AST) -> bool:
    if isinstance(node, ast.Subscript) and isinstance(node.ctx, ast.Store):
        return ast.unparse(node.value).endswith("environ")
    if isinstance(node, ast.Call) and _called(node) in ("setdefault", "update", "putenv"):
        return ast.unparse(node.func).endswith(_SETS_VARIABLES)
    return False


def _fixed_variables(tree: ast.Module) -> dict[str, str]:
    """From each `os.environ["NAME"] = "value"` at the top level."""
    variables = {}
    for statement in tree.body:
        match statement:
            case ast.Assign([ast.Subscript(slice=ast.Constant(str(name))) as target], ast.Constant(str(value))):
                if _sets_variable(target):
                    variables[name] = value
    return variables
