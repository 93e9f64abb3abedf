"""The worst moments that were kept when the pictures were scored."""

import base64
from collections.abc import Sequence
from typing import Any

from testbed.report.groups import Group, name_of, spread
from testbed.results.store import Results

_CASES = 12


def moments_of(results: Results, groups: Sequence[Group]) -> list[dict[str, Any]]:
    """From the first repeat of each case, or of cases spread evenly over a long list."""
    cases = []
    for group in spread([group for group in groups if group.rows], _CASES):
        run = results.run(group.rows[0].run)
        noted = run.record().players.get(group.client, {}).get("worst_moments", [])
        if images := run.host(group.client).moments():
            addresses = map(jpeg_address, images)
            shown = [moment | {"address": address} for moment, address in zip(noted, addresses, strict=False)]
            cases.append({"name": name_of(group, groups), "moments": shown})
    return cases


def jpeg_address(image: bytes) -> str:
    return "data:image/jpeg;base64," + base64.b64encode(image).decode()
