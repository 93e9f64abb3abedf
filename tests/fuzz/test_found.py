from pathlib import Path

import pytest

from tests.fuzz.targets import TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_what_the_fuzzer_starts_from_or_has_found_gives_a_value_or_the_parsers_own_error(name):
    target, seeds = TARGETS[name]
    inputs = [*seeds(), *(path.read_bytes() for path in Path(__file__).with_name("found").glob(f"{name}/*"))]
    assert inputs and all(target(data) is None for data in inputs)
