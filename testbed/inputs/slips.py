"""Slips in typed YAML, told in the terms of the one who typed it."""

import re

import yaml

_TABS = "the line is indented with a tab, which YAML forbids", "indent with spaces, not tabs"
# What a line holds, the cause, and the mend.
_IN_A_LINE = (
    (r"^ *\t", *_TABS),
    (r"^\s*(- +)?[\w-]+ *=", "a key is followed by =", "write key: value"),
    (r"^\s*(- +)?[\w-]+[：;]", "a key is not followed by a plain colon", "write key: value"),
    (r"^\s*(- +)?[a-z_]+:[^\s/]", "there is no space after the colon", "write key: value"),
    (r"^\s*[–—•*] ", "an item of a list does not begin with a hyphen", "write '- ' before it"),
    (r"^\s*-[^\s\d-]", "there is no space after the hyphen", "write '- ' before an item of a list"),
    (r"^\s*(//|;)", "this is not a comment in YAML", "begin it with #"),
    (r"^\s*```", "the line is a fence of Markdown's", "remove it"),
    (r"^(<{7}|={7}|>{7})", "the line is left from a merge", "resolve the conflict"),
)
_QUOTE = "put the value in single quotes"
_INDENTATION = "the line is not indented like those that it belongs with", "line it up with them, using spaces"
# What PyYAML says, the cause, and the mend.
_IN_THE_MESSAGE = (
    (r"escape", "a backslash inside double quotes begins an escape", f"{_QUOTE}, or write / in a path"),
    (r"quoted scalar", "a quote is not closed", "add the closing one"),
    (
        r"flow sequence",
        "a [ is not closed, or its items lack a comma",
        "write [a, b], and quote an item that holds : or ?",
    ),
    (
        r"flow (mapping|node)",
        "a { or [ is not closed, or a comma is missing or spare",
        "write {key: value, key: value}",
    ),
    (r"alias|anchor", "a value that begins with * or & is an alias or an anchor, and this one is not sound", _QUOTE),
    (r"cannot start any token|tag|directive|block scalar", "a value begins with a sign that YAML reserves", _QUOTE),
    (r"single document", "the file holds a second document", "remove the --- line, or split the file"),
    (r"expected ':'", "the line has no colon", "write key: value, or begin a comment with #"),
    (
        r"sequence entries",
        "a list begins on the line of its key",
        "put each '- ' on a line of its own, or write [a, b]",
    ),
    (r"block|mapping values|document start", *_INDENTATION),
)


def spaced(text: str) -> str:
    """YAML allows a tab between the parts of a line, and on an empty one, where PyYAML does not."""
    text = re.sub(r"(?m)^[ \t]+(?=#|$)", lambda blank: blank[0].replace("\t", " "), text)
    return re.sub(r"(?m)^([ \t]*+)(.*\t.*)", lambda line: line[1] + line[2].replace("\t", " "), text)


def in_line(line: str) -> tuple[str, str] | None:
    return next(((cause, mend) for pattern, cause, mend in _IN_A_LINE if re.search(pattern, line[:200])), None)


def explain(error: yaml.MarkedYAMLError, text: str) -> tuple[str, str, int]:
    """The cause, the mend, and the line from 0. The parser often stops a line after the slip."""
    lines, said = text.split("\n"), f"{error.context} {error.problem}"
    stop = min(len(lines) - 1, error.problem_mark.line if error.problem_mark else 0)
    begun = min(stop, error.context_mark.line) if error.context_mark else stop
    before = next((n for n in range(stop - 1, -1, -1) if lines[n].strip()[:1] not in ("", "#")), stop)
    enclosed = bool(re.search("quoted|flow|simple key", said))
    for number in (stop, before, begun) if "\\t" in said or not enclosed else (begun,):
        if slip := in_line(lines[number]):
            return *slip, number
    if "mapping values" in said:
        if re.search(r"\S: +\S.*:( |$)", lines[stop][:1000]):
            return "the value holds a colon and a space", f"{_QUOTE}, or give each key its own line", stop
        if not re.search(r":( |$)", lines[before]) and not lines[before].lstrip().startswith("-"):
            return "the line has no colon", "write key: value, or begin a comment with #", before
    if "found '<scalar>'" in said and re.search(r"""[:-] +["'].*["'] *[^\s#]""", lines[stop][:1000]):
        return "the value goes on after its closing quote", "put one pair of quotes around all of it", stop
    for pattern, cause, mend in _IN_THE_MESSAGE:
        if re.search(pattern, said):
            return cause, mend, begun if enclosed else stop
    return str(error.problem), "check the indentation, brackets and quotes", stop
