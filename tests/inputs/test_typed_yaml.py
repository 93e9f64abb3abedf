"""Mistakes in typed YAML."""

import pytest

from testbed.errors import InputError
from testbed.inputs.document import parse_document, read_document


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("link:\n\tdown: {}", r":2: .*found character '\\t'"),
        ("link:\n  down:\n  \trate: 1Mbit", r":3: .*found character '\\t'"),
        ("name: a\nduration:10s\nseed: 1", ":2: .*could not find expected ':'"),
        ("name: a\nduration 10s\nseed: 1", ":2: .*could not find expected ':'"),
        ("name: a\n// a note\nseed: 1", ":2: .*could not find expected ':'"),
        ("name = a\nduration = 10s", ":1: the file does not hold keys and values"),
        ("name: a\n  duration: 10s", ":2: .*mapping values are not allowed here"),
        ("link:\n    down: {}\n  up: {}", ":3: .*block mapping that begins on line 1"),
        ("name: 'a\nduration: 10s", ":1: .*quoted scalar, found unexpected end"),
        ("models: [a, b\nseed: 1\nname: a", ":2: .*flow sequence that begins on line 1, expected ',' or ']'"),
        ('source: "C:\\Users\\me"', ":1: .*escape sequence"),
        ("file: *.mp4", ":1: .*alias"),
        ("```yaml\nname: a", ":1: .*found character '`'"),
        ("name: a\n---\nname: b", ":2: .*another document"),
    ],
)
def test_invalid_yaml_gets_its_line_its_cause_and_a_fix(tmp_path, text, said):
    (path := tmp_path / "s.yaml").write_text(text)
    with pytest.raises(InputError, match=said) as refused:
        read_document(path)
    assert "key: value" in refused.value.mend


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("a: 1\nparams: {gamma:3}", "s:2: 'gamma:' and what follows it are read as one word"),
        ("params: {gamma = 3}", "s:1: 'gamma =' and what follows it are read as one word"),
        ("name: “a”", "s:1: .*curly quotes"),
        ("seed: 1\nseed: 2", "s:2: 'seed' is given twice"),
    ],
)
def test_valid_yaml_that_would_be_misread_is_refused(text, said):
    with pytest.raises(InputError, match=said):
        parse_document(text, "s")


def test_an_address_with_a_query_needs_no_quotes_in_brackets():
    data = parse_document("a: [{page: i.html?src=$url}, http://h/?q=1, 'x?y']", "s").data
    assert data == {"a": [{"page": "i.html?src=$url"}, "http://h/?q=1", "x?y"]}


def test_a_tab_may_separate_and_is_kept_in_quotes():
    data = parse_document("a:\t1\t# one\n\t\n\t# two\nb: [2,\t3,\n\t'x\ty']\t\n", "s").data
    assert data == {"a": "1", "b": ["2", "3", "x\ty"]}
