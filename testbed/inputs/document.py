"""A YAML file as plain data that remembers where each value came from.

Every scalar stays text, so `22:30`, `0400` and `no` keep the meaning they were typed with until the schema reads them.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from testbed.errors import InputError
from testbed.inputs.text import read_text

Key = tuple[str | int, ...]

MAX_BYTES = 1_000_000
MAX_DEPTH = 32
MAX_VALUES = 50_000

# YAML would end a flow mapping at the brace of ${name}, so the braces pass through it as private-use characters.
_BRACED = re.compile(r"\$\{((?:env:)?\w+)\}")
_HIDDEN = "$\ue000\\1\ue001"
# So does the ? of an address, at which PyYAML would end a value in brackets, though YAML does not.
_QUERY = re.compile(r"(?<=[\w/])\?(?=[\w$])")
_RESTORE = str.maketrans("\ue000\ue001\ue002", "{}?")
_BLANKS = re.compile(r"[ \t]+")
# In braces, YAML reads `key:value` or `key=value` as one key without a value.
_JOINED = re.compile(r"[\w.-]+ *[:=]")
_SYNTAX_FIX = (
    "check this line and the one before it: write `key: value`, indent with spaces and not tabs, close brackets "
    "and quotes, and put a value with special characters in single quotes"
)


class _TooMuchError(Exception):
    """With the line."""


class _Loader(yaml.SafeLoader):
    """Gives up at the limits, without reading the rest."""

    _count = _depth = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self._count, self._depth = self._count + 1, self._depth + 1
        if self._count > 2 * MAX_VALUES or self._depth > MAX_DEPTH + 1:
            raise _TooMuchError(self.line)
        node = super().compose_node(parent, index)
        self._depth -= 1
        return node

    def scan_to_next_token(self) -> None:
        """Also skips the tabs that YAML allows and PyYAML does not: those that do not indent (YAML 1.2, 6.2)."""
        super().scan_to_next_token()
        while self.peek() == "\t" and (blanks := _BLANKS.match(self.buffer, self.pointer)):
            if not self.flow_level and self._is_indentation(blanks.end()):
                return
            self.forward(len(blanks[0]))
            super().scan_to_next_token()

    def _is_indentation(self, end: int) -> bool:
        line_start = self.pointer - self.column
        return self.buffer[line_start:end].isspace() and self.buffer[end] not in "#\n\0"


@dataclass
class Document:
    data: Any
    source: str
    origins: dict[Key, str] = field(default_factory=dict)

    def where(self, key: Key) -> str:
        """The file and line, or the flag, that gave this value or the nearest thing around it."""
        return next((self.origins[key[:n]] for n in range(len(key), -1, -1) if key[:n] in self.origins), self.source)

    def error(self, key: Key, cause: str, mend: str) -> InputError:
        path = ".".join(map(str, key))
        return InputError(f"{path}: {cause}" if path else cause, mend, self.where(key))

    def copy_origins(self, key: Key, origin: str) -> None:
        """Mark a value, and all inside it, as coming from `origin`."""
        self.origins = {k: v for k, v in self.origins.items() if k[: len(key)] != key} | {key: origin}


def read_document(path: Path) -> tuple[Document, str]:
    """A file that holds a mapping, and its text."""
    text = read_text(path, MAX_BYTES)
    document = parse_document(text, str(path))
    if not isinstance(document.data, dict):
        cause = "the file is empty" if document.data is None else "the file does not hold keys and values"
        raise InputError(cause, "write one `key: value` to a line", f"{path}:1")
    return document, text


def parse_document(text: str, source: str, numbered: bool = True) -> Document:
    def where(line: int) -> str:
        return f"{source}:{line + 1}" if numbered else source

    document = Document(None, where(0))
    count = 0

    def convert(node: yaml.Node, key: Key) -> Any:
        nonlocal count
        count += 1
        document.origins.setdefault(key, where(node.start_mark.line))
        if len(key) > MAX_DEPTH or count > MAX_VALUES:
            cause = f"more than {MAX_DEPTH} levels or {MAX_VALUES} values, with aliases written out"
            raise InputError(cause, "look for an alias that holds itself or other aliases", document.where(key))
        if isinstance(node, yaml.SequenceNode):
            return [convert(item, (*key, index)) for index, item in enumerate(node.value)]
        if isinstance(node, yaml.MappingNode):
            mapping = {}
            for name, (name_node, value) in dict(entries(node, 0)).items():
                document.origins[(*key, name)] = where(name_node.start_mark.line)
                mapping[name] = convert(value, (*key, name))
            return mapping
        if isinstance(node, yaml.ScalarNode) and not node.style and re.fullmatch(r"[“„‘].*[”“’]", node.value):
            raise InputError(f"{node.value[:40]} is in curly quotes", "write plain ones, or none", document.where(key))
        try:
            # JSON writes a character past U+FFFF as two escapes.
            whole = node.value.encode("utf-16", "surrogatepass").decode("utf-16")
        except UnicodeError:
            mend = "write the character itself"
            raise InputError("an escape here gives half of a character", mend, document.where(key)) from None
        return None if node.tag.endswith(":null") else whole.translate(_RESTORE)

    def entries(node: yaml.Node, depth: int) -> Iterator[tuple[str, tuple[yaml.Node, yaml.Node]]]:
        """A mapping's entries, those merged in with << first so that its own override them."""
        nonlocal count
        count += 1
        if not isinstance(node, yaml.MappingNode) or depth > MAX_DEPTH or count > MAX_VALUES:
            raise InputError("<< cannot merge this", "give it an alias of a mapping", where(node.start_mark.line))
        own: dict[str, tuple[yaml.Node, yaml.Node]] = {}
        for name, value in node.value:
            line = where(name.start_mark.line)
            if not isinstance(name, yaml.ScalarNode):
                raise InputError("a key must be a word", "put the value in quotes", line)
            if not name.style and not value.value and (joined := _JOINED.match(name.value)):
                cause = f"'{joined[0][-40:]}' and what follows it are read as one word"
                raise InputError(cause, "write `key: value`, with a space after the colon", line)
            if name.tag.endswith(":merge"):
                for merged in reversed(value.value) if isinstance(value, yaml.SequenceNode) else [value]:
                    yield from entries(merged, depth + 1)
            elif name.value in own:
                first = own[name.value][0].start_mark.line + 1
                raise InputError(f"'{name.value}' is given twice, first on line {first}", "keep one of them", line)
            else:
                own[name.value] = name, value
        yield from own.items()

    try:
        root = yaml.compose(_QUERY.sub("\ue002", _BRACED.sub(_HIDDEN, text)), _Loader)
    except yaml.MarkedYAMLError as error:
        cause, line = _syntax_error(error)
        raise InputError(f"not valid YAML: {cause}", _SYNTAX_FIX, where(line)) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position)
        raise InputError("the text holds a control character", "remove it", where(line)) from None
    except _TooMuchError as error:
        cause = f"more than {MAX_DEPTH} levels or {MAX_VALUES} values"
        raise InputError(cause, "check the brackets, and that it is the right file", where(error.args[0])) from None
    document.data = convert(root, ()) if root else None
    return document


def _syntax_error(error: yaml.MarkedYAMLError) -> tuple[str, int]:
    """Returns the parser's message, and the line at fault, from 0."""
    problem = str(error.problem).translate(_RESTORE)
    line = error.problem_mark.line if error.problem_mark else 0
    if not error.context or not error.context_mark:
        return problem, line
    # An open quote, or a key without its colon, is noticed only some lines later.
    if error.context.startswith("while scanning"):
        line = error.context_mark.line
    if error.context_mark.line == line:
        return f"{error.context}, {problem}", line
    return f"{error.context} that begins on line {error.context_mark.line + 1}, {problem}", line


def as_written(value: Any) -> str:
    """A value on one line, as it would be typed."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name}: {as_written(item)}" for name, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(as_written, value)) + "]"
    return "null" if value is None else str(value)
