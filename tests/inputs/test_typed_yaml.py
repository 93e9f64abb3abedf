"""Slips in typed YAML."""

import pytest

from testbed.errors import InputError
from testbed.inputs.document import parse_document, read_document


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("link:\n\tdown: {}", ":2: .*indented with a tab"),
        ("link:\n  down:\n  \trate: 1Mbit", ":3: .*indented with a tab"),
        ("name: a\nduration:10s\nseed: 1", ":2: .*no space after the colon"),
        ("duration:10s\nseed: 1", ":1: .*no space after the colon"),
        ("link: {down: {loss:1%}}", ":1: .*no space after the colon"),
        ("name = a\nduration = 10s", ":1: .*followed by ="),
        ("name: a\nduration 10s\nseed: 1", ":2: .*no colon"),
        ("name: a\n  duration: 10s", ":2: .*not indented like"),
        ("link:\n    down: {}\n  up: {}", ":3: .*not indented like"),
        ("name: test: one", ":1: .*holds a colon"),
        ("name: 'a\nduration: 10s", ":1: .*quote is not closed"),
        ("name: “a”", ":1: .*curly quotes"),
        ("models: [a, b\nseed: 1\nname: a", r":1: .*\[ is not closed"),
        ("link: {down: {loss: 1%}\nseed: 1", ":1: .*{ or \\[ is not closed"),
        ('source: "C:\\Users\\me"', ":1: .*backslash"),
        ("file: *.mp4", ":1: .*alias"),
        ("name: @home", ":1: .*YAML reserves"),
        ("clients:\n  -name: a\n   buffer: 1s", ":2: .*no space after the hyphen"),
        ("name: a\n// a note\nseed: 1", ":2: .*not a comment"),
        ("```yaml\nname: a", ":1: .*Markdown"),
        ("name: a\n---\nname: b", ":2: .*second document"),
    ],
)
def test_a_slip_gets_its_line_and_its_cause(tmp_path, text, said):
    (path := tmp_path / "s.yaml").write_text(text)
    with pytest.raises(InputError, match=said):
        read_document(path)


def test_an_address_with_a_query_needs_no_quotes_in_brackets():
    data = parse_document("a: [{page: i.html?src=$url}, http://h/?q=1, 'x?y']", "s").data
    assert data == {"a": [{"page": "i.html?src=$url"}, "http://h/?q=1", "x?y"]}


def test_a_tab_that_does_not_indent_is_a_space():
    assert parse_document("a:\t1\t# one\n\t\nb: [2,\t3]\t\n", "s").data == {"a": "1", "b": ["2", "3"]}
