"""Which condition of a live result stands for which of a virtual one."""

from typing import NamedTuple


class Counterparts(NamedTuple):
    """Each side's swept values, as its rows have them. `replaced` has what ran live in place of a virtual value."""

    virtual: dict[str, str]
    live: dict[str, str]
    replaced: dict[str, str]
