"""What must change in a condition for another player to play it."""

from collections.abc import Iterator
from typing import NamedTuple

from testbed.errors import InputError
from testbed.inputs.document import Key
from testbed.scenario.plan import Condition
from testbed.scenario.players import PLAYERS, foreign_to
from testbed.scenario.protocols import PROTOCOLS


class Change(NamedTuple):
    key: Key
    value: str | None
    told: str

    @property
    def override(self) -> str:
        return f"{'.'.join(map(str, self.key))}={self.value or ''}"


def changes_for(condition: Condition, player: str) -> Iterator[Change]:
    """Raises InputError if it cannot play such a stream at all."""
    row, server = PLAYERS[player], condition.settings.server
    # DASH and HLS list the same segments, so one can stand for the other.
    alike = [n for n in row.protocols if n == server.protocol or (PROTOCOLS[n].manifest and server.row.manifest)]
    if not alike:
        able = [name for name, other in PLAYERS.items() if server.protocol in other.protocols]
        raise InputError(f"{player} cannot play {server.protocol}", f"use one of: {', '.join(able)}", "--player")
    if server.protocol not in alike:
        yield Change(("server", "protocol"), alike[0], f"{player} plays {alike[0]}, in place of {server.protocol}")
        if server.manifest:
            yield Change(("server", "manifest"), None, f"{player} cannot open {server.manifest}")
    written = condition.data.get("clients") or [{}]
    for index, (client, given) in enumerate(zip(condition.settings.clients, written, strict=True)):
        place = "clients", index
        yield Change((*place, "player"), player, f"the player is {player}, with its own defaults for what is not set")
        for key in client.row.keys:
            if given.get(key) is not None and key not in (*row.keys, *foreign_to(player)):
                yield Change((*place, key), None, f"{player} has no `{key}`, so that is left out")
        if client.channel not in row.feedback:
            told = f"{player} has no feedback by {client.channel}, so that is set to {row.feedback[0]}"
            yield Change((*place, "feedback"), row.feedback[0], told)
        if not row.rules:
            continue
        rule = client.rule
        if not (rule in row.rules if isinstance(rule, str) else row.plugins):
            told = f"{player} has no rule {rule if isinstance(rule, str) else rule.name}, so it plays by {row.rules[0]}"
            yield Change((*place, "abr"), row.rules[0], told)
        elif isinstance(rule, str):
            yield Change((*place, "abr"), rule, f"{player} plays by its own version of the rule {rule}")
