"""JSON and JSON Lines, read strictly."""

import pytest

from testbed.errors import InputError
from testbed.inputs.records import json_values


def test_each_value_and_each_item_of_a_list_has_its_line():
    text = '{"a": "x//y,]"}\n\n[\n 1,\n [2]\n]\n[]'
    assert list(json_values(text, "f")) == [(1, {"a": "x//y,]"}), (3, [1, [2]]), (7, [])]
    assert list(json_values(text, "f", unlisted=True)) == [(1, {"a": "x//y,]"}), (4, 1), (5, [2])]


@pytest.mark.parametrize("unlisted", [False, True])
@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("// ours\n{}", "f:1: not valid JSON: .* at column 1"),
        ('[{},\n{"a": 1,}]', "f:2: not valid JSON"),
        ("[{},]", "f:1: not valid JSON"),
        ("[{}\n{}]", "f:2: not valid JSON: Expecting ',' delimiter"),
        ("{'a': 1}", "f:1: not valid JSON: .*double quotes"),
        ("[{},\n{}", "f:2: the JSON ends too early"),
        ('{}\n{"rate": 1, "rate": 2}', "f:2: `rate` is given twice"),
        ("[" * 1_000_000, "f:1: the JSON is nested too deeply"),
    ],
    ids=lambda value: value[:20],
)
def test_invalid_or_ambiguous_json_is_refused_with_its_line(text, said, unlisted):
    with pytest.raises(InputError, match=said):
        list(json_values(text, "f", unlisted=unlisted))
