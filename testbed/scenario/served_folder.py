"""Decides which files of a user's folder may be served, or sent to another machine."""

import os
import re
import stat
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from testbed.errors import InputError
from testbed.inputs.document import read_document

LINKED_OUT = "it is behind a symbolic link that leads out of the folder"
# Sites publish the first, and pnpm keeps a site's libraries in the second.
_PUBLIC_DOT_FOLDERS = (".well-known", ".pnpm")
# The files by which a folder of results, of a campaign run or of a study is known.
_OUTPUT_MARKERS = (("manifest.json", "scenario.yaml"), ("night.json",), ("study.yaml", "links.csv"))
_DOCUMENT_SUFFIXES = (".yaml", ".yml", ".json")
_DOCUMENT_KEY = re.compile(rb"""\b(clients|server|hosts)["']? *:""")
# Without a file of one of these types, a page or a stream may play differently, or not at all.
_PLAYBACK_SUFFIXES = re.compile(
    r"\.(html?|m?js|wasm|css|mpd|m3u8?|ts|m2ts|mp4|m4[sva]|cmf[vat]|mov|mkv|web[ma]|og[gva]|aac|mp3|opus|vtt)",
    re.IGNORECASE,
)
_HEAD_BYTES = 1 << 16
# PEM (RFC 7468), OpenSSH and OpenPGP; PEM inside a JSON string or any other; PuTTY; age. A library that only names
# the PEM label has no key after it.
_TEXT_KEYS = (
    re.compile(rb"-----BEGIN [A-Z0-9 ]{0,30}PRIVATE KEY( BLOCK)?-----\s*\n\s*([A-Za-z0-9+/]{20}|[A-Za-z-]+: )"),
    re.compile(rb'\A\s*\{.*?"-----BEGIN [A-Z0-9 ]{0,30}PRIVATE KEY-----(\\r)?\\n', re.DOTALL),
    re.compile(rb"-----BEGIN [A-Z0-9 ]{0,30}PRIVATE KEY-----(\\r)?\\n[A-Za-z0-9+/]{20}"),
    re.compile(rb"\APuTTY-User-Key-File-"),
    re.compile(rb"AGE-SECRET-KEY-1[0-9A-Z]{58}"),
)
# A JSON Web Key is private if it has `d` (RFC 7518, 6.2.2 and 6.3.2). A ClearKey licence has `k`, and is served.
_JWK_PARTS = (re.compile(rb"\A\s*[{\[]"), re.compile(rb'"kty"\s*:\s*"(RSA|EC|OKP)"'), re.compile(rb'"d"\s*:\s*"'))
# In DER, PKCS #1, #8 and #12 and SEC 1 are a sequence that opens with a small version number. Encrypted PKCS #8
# opens with the identifier of a PKCS #5 or #12 scheme. The last two are Java's key stores.
_BINARY_KEY = re.compile(
    rb"\x30(?:[\x2e-\x7f]|\x81.|\x82..)(?:\x02\x01[\x00\x01\x03][\x02\x04\x30]"
    rb"|\x30\x81?.\x06.\x2a\x86\x48\x86\xf7\x0d\x01[\x05\x0c])|\xfe\xed\xfe\xed|\xce\xce\xce\xce",
    re.DOTALL,
)
# The shortest private key in DER, of Ed25519. An HLS key has 16 random bytes, and could begin with anything.
_LEAST_BINARY_KEY_BYTES = 48


@dataclass(frozen=True, slots=True)
class Withheld:
    """A file that is in the folder and is not served. `name` is its path from the folder."""

    name: str
    reason: str
    fix: str

    @property
    def affects_playback(self) -> bool:
        return bool(_PLAYBACK_SUFFIXES.fullmatch(Path(self.name).suffix))


class ServedFolder:
    """A folder without its private files. `scripts` are files of the scenario's own, which may hold a login.

    `withheld` has each such file that was asked for, by name.
    """

    def __init__(self, folder: Path, scripts: Iterable[str] = ()) -> None:
        self.folder = folder.resolve()
        self.withheld: dict[str, Withheld] = {}
        self._scripts = {Path(script).resolve() for script in scripts}
        self._refusals: dict[tuple[Path, int], tuple[str, str] | None] = {}

    def find(self, name: str) -> Path | Withheld | None:
        """The file at this path of a URL, which is already decoded. None if there is no such file."""
        parts = [part for part in name.split("/") if part not in ("", ".")]
        if ".." in parts:
            return None
        try:
            path = self.folder.joinpath(*parts)
            target = path.resolve(strict=True)
            status = target.stat()
            if not stat.S_ISREG(status.st_mode):
                return None
            refusal = self._refusal_by_place(parts, target) or self._refusal_by_content(target, status.st_mtime_ns)
        except (OSError, ValueError, RuntimeError):
            return None
        if not refusal:
            return path
        name = "/".join(parts)
        return self.withheld.setdefault(name, Withheld(name, *refusal))

    def files(self) -> Iterator[tuple[str, Path]]:
        """Every file that is served, with its name. The others that it meets are noted in `withheld`."""
        for name in self._names_in(self.folder, {self.folder}):
            found = self.find(name)
            if isinstance(found, Path):
                yield name, found

    def _names_in(self, folder: Path, ancestors: set[Path]) -> Iterator[str]:
        """Follows links to folders, but not in a circle, and only one level out of the served folder."""
        for path in sorted(folder.iterdir()):
            if not path.is_dir():
                yield path.relative_to(self.folder).as_posix()
                continue
            target = path.resolve()
            if _is_hidden(path.name) or target in ancestors or not os.access(target, os.R_OK):
                continue
            if target.is_relative_to(self.folder):
                yield from self._names_in(path, ancestors | {target})
            else:
                yield from (inner.relative_to(self.folder).as_posix() for inner in sorted(path.iterdir()))

    def _refusal_by_place(self, parts: list[str], target: Path) -> tuple[str, str] | None:
        """The reason and the fix, if the file's name or place is private."""
        if not target.is_relative_to(self.folder):
            return LINKED_OUT, "copy it into the folder, or make a hard link"
        inside = target.relative_to(self.folder)
        if any(map(_is_hidden, [*parts, *inside.parts])):
            return "it is hidden, or in a hidden folder", "rename it, if it is public"
        if ".env" in target.suffixes and not _PLAYBACK_SUFFIXES.fullmatch(target.suffix):
            return "it is an environment file", "rename it, if it is public"
        if target in self._scripts:
            return "it is the scenario's script", "the page should not ask for it"
        if any(_is_output(self.folder / parent) for parent in inside.parents[:-1]):
            return "it is among the testbed's results", "copy it out of them, if it is public"
        return None

    def _refusal_by_content(self, path: Path, modified_ns: int) -> tuple[str, str] | None:
        key = path, modified_ns
        if key not in self._refusals:
            with path.open("rb") as file:
                head = file.read(_HEAD_BYTES)
            refusal = None
            if _holds_private_key(head):
                refusal = "it holds a private key", "take the key out of it"
            elif _is_testbed_document(path, head):
                refusal = "it is a scenario or an inventory", "the page should not ask for it"
            self._refusals[key] = refusal
        return self._refusals[key]


def _is_hidden(name: str) -> bool:
    return (name.startswith(".") and name not in _PUBLIC_DOT_FOLDERS) or name == "__pycache__"


def _is_output(folder: Path) -> bool:
    return any(all((folder / name).exists() for name in names) for names in _OUTPUT_MARKERS)


def _holds_private_key(head: bytes) -> bool:
    if len(head) >= _LEAST_BINARY_KEY_BYTES and _BINARY_KEY.match(head):
        return True
    # UTF-16 has a zero byte beside each letter.
    text = head.replace(b"\0", b"")
    return any(pattern.search(text) for pattern in _TEXT_KEYS) or all(part.search(text) for part in _JWK_PARTS)


def _is_testbed_document(path: Path, head: bytes) -> bool:
    """Whether it is a scenario, which may hold a login, or an inventory."""
    if path.suffix.lower() not in _DOCUMENT_SUFFIXES:
        return False
    # Parsing every data file of a site would hold up the server. UTF-16 has a zero byte beside each letter.
    if not _DOCUMENT_KEY.search(head.replace(b"\0", b"")):
        return False
    try:
        with warnings.catch_warnings(action="ignore"):
            data = read_document(path)[0].data
    except InputError:
        return False
    if path.suffix.lower() != ".json" and "hosts" in data:
        return True
    return "duration" in data and (isinstance(data.get("clients"), list) or isinstance(data.get("server"), dict))
