"""When a viewer was without a good picture, and which of those spells belong to an impairment."""

from collections.abc import Iterable, Sequence

from testbed.assessment.viewing import Span, Viewing
from testbed.quality import fluidity
from testbed.results.run import Measures
from testbed.scenario.endpoints import Client

# A wait for the first picture is overdue once it is this much longer than `buffer`. Mok's worst class begins there.
PATIENCE_S = 5.0
# A freeze begins at the last good picture, and pacing and B-frames move a packet from its picture's time.
_SLACK_S = 0.5


def waited_until_s(viewing: Viewing) -> float:
    return viewing.end.time_s if viewing.first_picture_s is None else viewing.first_picture_s


def overdue(viewing: Viewing, client: Client) -> Span:
    """The part of the wait that counts as MOS 1. Mostly it has no length."""
    until_s = waited_until_s(viewing)
    return min(until_s, viewing.start_s + viewing.buffer_s(client) + PATIENCE_S), until_s


def spells(viewing: Viewing, client: Client) -> list[Span]:
    """Freezes, damaged pictures, and an overdue wait from the moment at which the picture was due."""
    since_s, until_s = overdue(viewing, client)
    wait = [(since_s - PATIENCE_S, until_s)] * (until_s > since_s)
    return sorted([*wait, *((freeze.start_s, freeze.end_s) for freeze in viewing.freezes), *viewing.damaged_s])


def windows_on_screen(viewing: Viewing, client: Client, impaired: Sequence[Span]) -> list[Span]:
    """An impairment reaches the screen one buffer later; over HTTP, at any time until a full buffer has played.

    Damage that begins there is held until it is over, as when the picture must wait for the next key picture.
    """
    soonest_s, latest_s = (0.0, client.max_buffer_s) if client.over_http else (client.buffer_s, client.buffer_s)
    if viewing.call:
        soonest_s = latest_s = 0.0
    # Over TCP the buffer may be nearly dry already.
    lead_s = soonest_s if client.carrier == "tcp" else min(soonest_s, _SLACK_S)
    windows, bad, passed = [], merged(spells(viewing, client)), 0
    for start_s, end_s in impaired:
        start_s, end_s = start_s + soonest_s, end_s + latest_s
        if start_s >= viewing.end.time_s or end_s <= viewing.start_s + soonest_s:
            continue
        while passed < len(bad) and bad[passed][1] <= start_s:
            passed += 1
        reached = passed
        while reached < len(bad) and bad[reached][0] <= end_s + _SLACK_S:
            reached += 1
        if reached > passed:
            start_s = min(start_s, max(bad[passed][0], start_s - lead_s))
            end_s = max(end_s, bad[reached - 1][1])
        windows.append((start_s, end_s))
    return merged(windows)


def onset_and_recovery(viewing: Viewing, client: Client, impaired: Sequence[Span]) -> Measures:
    """Only the impairments of the viewer's own time count."""
    end_s = viewing.end.time_s
    impaired = [(a, b) for a, b in impaired if a < end_s and b > viewing.start_s]
    since_s = max(viewing.start_s, impaired[0][0] if impaired else 0.0)
    damage = [spell for spell in spells(viewing, client) if spell[1] > since_s]
    if not damage:
        return {}
    measures: Measures = {"first_damage_s": max(0.0, damage[0][0] - since_s)}
    lowered_s = (point.time_s for point in viewing.fluidity if point.score < fluidity.BEST)
    last_bad_s = max([*(spell[1] for spell in damage), *lowered_s])
    good_s = next((point.time_s for point in viewing.fluidity if point.time_s > last_bad_s), None)
    if impaired and good_s is not None and impaired[-1][1] < end_s:
        measures["recovery_s"] = max(0.0, good_s - impaired[-1][1])
    return measures


def merged(spans: Iterable[Span]) -> list[Span]:
    joined: list[Span] = []
    for start_s, end_s in sorted(spans):
        if joined and start_s < joined[-1][1]:
            start_s, end_s = joined[-1][0], max(end_s, joined.pop()[1])
        joined.append((start_s, end_s))
    return joined


def overlap_s(spans: Iterable[Span], others: Sequence[Span]) -> float:
    return sum((max(0.0, min(b, d) - max(a, c)) for a, b in spans for c, d in others), 0.0)
