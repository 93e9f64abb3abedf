"""Whether a process that was stopped, or starved of CPU, can have changed what a client saw.

Agents sample the programs that they start (live/starvation.py). Their own delays are judged by their timers.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from testbed.assessment.viewing import Span
from testbed.network.topology import SERVER, SERVER_PAGE
from testbed.results.problems import Problem

STOPPED = "stopped"
STARVED = "starved"
PAUSED = "paused"

# A sample is part of a spell if one thread was held up for this share of it.
_SPELL_SHARE = 0.5
# The shortest spell that counts is as long as the shortest stall.
LEAST_SPELL_S = 0.2
# Severe spells may have lengthened a wait by this share, which is also the limit on the link's rate.
_WAIT_SHARE = 0.05
# A spell of this length halves the throughput that a player measures on a segment of one second.
LONG_SPELL_S = 1.0
# Short waits for the CPU explain a stall if they add up to this share of it.
_STALL_SHARE = 0.25
# A process that was only slowed for a moment has caught up after this long.
_CATCH_UP_S = 0.5
# Frames that are already decoded hide a delay for about this long.
_PIPELINE_S = 0.2
# After a spell, connections and decoders take up to this long to catch up.
_RECOVERY_S = 2.0


class CpuSample(NamedTuple):
    """About 100 ms in which an agent's programs were held up. `state` is STOPPED, STARVED or PAUSED.

    `process` has the thread that waited longest. Of the CPU time that the machine used, `others_share` went to anything
    but these programs.
    """

    start_s: float
    end_s: float
    state: str
    process: str
    longest_wait_s: float
    total_wait_s: float
    others_share: float

    @property
    def taken_s(self) -> float:
        """The most that other work can have cost. Beyond it, the programs' threads waited for one another."""
        return self.others_share * (self.end_s - self.start_s)


@dataclass(frozen=True, slots=True)
class HostSpell:
    """A stretch through most of which a process did not run. It lost `lost_s` of it."""

    agent: str
    process: str
    state: str
    start_s: float
    end_s: float
    lost_s: float

    @property
    def is_severe(self) -> bool:
        """Whether it is a full stop, or long. Only such a spell drains a buffer or misleads the rate adaptation."""
        return self.state != STARVED or self.lost_s >= LONG_SPELL_S

    def lost_within(self, start_s: float, end_s: float) -> float:
        overlap_s = min(end_s, self.end_s) - max(start_s, self.start_s)
        return min(self.lost_s, max(0.0, overlap_s))

    def problem(self, effect: str) -> Problem:
        owner = "the server" if self.agent in (SERVER, SERVER_PAGE) else self.agent
        what = {
            STOPPED: f"the process {self.process} of {owner} was stopped",
            STARVED: f"the process {self.process} of {owner} waited for the CPU",
            PAUSED: f"the machine, or the agent of {owner}, was paused",
        }[self.state]
        when = f"for {self.lost_s:.2f} s from {max(0.0, self.start_s):.1f} s"
        return Problem("host_stall", f"{what} {when}, which can explain {effect}")


# A spell, and what it can explain.
_Blame = tuple[HostSpell, str]


@dataclass(frozen=True)
class Symptoms:
    """What went less than perfectly for one client, on the run's clock.

    `buffered_stalls` came with media at hand, and are not among `stalls`. `reach_s` is the most media that it held, and
    so how much later a gap in delivery can show. `below_best` is when it played less than its best rendition, and
    `falls_s` is when it stepped down. With `is_own_code` the client is the user's, and answers for the CPU it uses.
    `failed_s` is when it reported a failure, and `stuck_s` when it stopped for good without one.
    """

    startup: Span
    reach_s: float = 0.0
    stalls: Sequence[Span] = ()
    buffered_stalls: Sequence[Span] = ()
    seeks: Sequence[Span] = ()
    damage: Sequence[Span] = ()
    failed_s: float = math.inf
    stuck_s: float = math.inf
    below_best: Sequence[Span] = ()
    falls_s: Sequence[float] = ()
    is_own_code: bool = False


def host_stalls(
    samples: Mapping[str, Sequence[CpuSample]], clients: Mapping[str, Symptoms | None], end_s: float
) -> list[Problem]:
    """For each client, the worst spell that can have changed its results.

    `samples` is by agent. A client that is not scored has no symptoms.
    """
    spells = [spell for agent, own in samples.items() for spell in spells_of(agent, own, end_s)]
    problems: list[Problem] = []
    for name, symptoms in clients.items():
        # Every agent that is not a client serves all the clients.
        relevant = [spell for spell in spells if spell.agent == name or spell.agent not in clients]
        if symptoms is None:
            found = _of_command(name, relevant)
        else:
            found = _of_player(name, symptoms, relevant, samples.get(name, ()))
        if worst := max(found, key=lambda pair: pair[0].lost_s, default=None):
            spell, effect = worst
            problems.append(spell.problem(effect))
    return problems


def spells_of(agent: str, samples: Iterable[CpuSample], end_s: float) -> list[HostSpell]:
    """Join the samples into spells. What lies outside the run, and what is too short to matter, is left out."""
    spells: list[HostSpell] = []
    worst = (False, 0.0)
    for sample in samples:
        lost_s = min(sample.longest_wait_s, sample.taken_s)
        if lost_s < _SPELL_SHARE * (sample.end_s - sample.start_s):
            continue
        spell = HostSpell(agent, sample.process, sample.state, sample.start_s, sample.end_s, lost_s)
        # A spell is named after its worst sample, and a stop is worse than a wait.
        rank = (sample.state != STARVED, lost_s)
        if not spells or sample.start_s > spells[-1].end_s:
            worst = rank
        # A wait that the kernel counted late may reach back over several spells.
        while spells and spell.start_s <= spells[-1].end_s:
            last = spells.pop()
            start_s = min(last.start_s, spell.start_s)
            total_s = min(last.lost_s + spell.lost_s, sample.end_s - start_s)
            spell = replace(spell if rank >= worst else last, start_s=start_s, end_s=sample.end_s, lost_s=total_s)
        worst = max(worst, rank)
        spells.append(spell)
    within = (replace(s, end_s=min(s.end_s, end_s), lost_s=s.lost_within(0.0, end_s)) for s in spells)
    return [spell for spell in within if spell.lost_s >= LEAST_SPELL_S]


def _of_command(name: str, spells: Sequence[HostSpell]) -> Iterator[_Blame]:
    """Nothing is known of what a command measures, so any severe spell counts."""
    for spell in spells:
        if spell.is_severe:
            yield spell, f"a change in the results of {name}"


def _of_player(name: str, seen: Symptoms, spells: Sequence[HostSpell], own: Sequence[CpuSample]) -> Iterator[_Blame]:
    reach_s = seen.reach_s + _RECOVERY_S
    severe = [spell for spell in spells if spell.is_severe]
    # A browser needs all of a small machine to start or to seek, so there any other work makes for a short spell.
    for what, spans in (("the startup delay", [seen.startup]), ("the wait after a seek", seen.seeks)):
        for start_s, end_s in _before_failure(spans, seen):
            spell = _worst(severe, start_s, end_s, _WAIT_SHARE * (end_s - start_s))
            if spell := spell or _worst(spells, start_s, end_s, max(LONG_SPELL_S, _WAIT_SHARE * (end_s - start_s))):
                yield spell, f"{what} of {name} at {start_s:.1f} s"
    harms = [
        ("the stall", seen.stalls, reach_s),
        ("the stall", seen.buffered_stalls, _RECOVERY_S),
        ("the damage", seen.damage, reach_s),
        ("the failure", _failure(seen), reach_s),
    ]
    for what, spans, before_s in harms:
        for start_s, end_s in _before_failure(spans, seen):
            spell = _worst(severe, start_s - before_s, end_s, _WAIT_SHARE * (end_s - start_s))
            if spell := spell or _worst(spells, start_s - _CATCH_UP_S, end_s, _STALL_SHARE * (end_s - start_s)):
                yield spell, f"{what} of {name} at {start_s:.1f} s"
    for start_s, end_s in seen.buffered_stalls:
        if spell := _contention(name, start_s - _PIPELINE_S, end_s, own, seen.is_own_code):
            yield spell, f"the stall of {name} at {start_s:.1f} s, with media at hand"
    for spell in severe:
        until_s = spell.end_s + reach_s
        fell = any(spell.start_s <= time_s <= until_s for time_s in seen.falls_s)
        stayed_low = any(start_s < until_s and end_s > spell.start_s for start_s, end_s in seen.below_best)
        if fell or (stayed_low and spell.lost_s >= LONG_SPELL_S):
            yield spell, f"a lower rendition of {name}"


def _before_failure(spans: Iterable[Span], seen: Symptoms) -> list[Span]:
    """Once the player has reported a failure, nothing can make its wait longer."""
    return [(start_s, min(end_s, seen.failed_s)) for start_s, end_s in spans if start_s <= seen.failed_s]


def _failure(seen: Symptoms) -> list[Span]:
    if seen.failed_s < math.inf:
        return [(seen.failed_s, seen.failed_s)]
    if seen.stuck_s < math.inf:
        return [(seen.stuck_s, seen.stuck_s + _RECOVERY_S)]
    return []


def _worst(spells: Sequence[HostSpell], start_s: float, end_s: float, least_s: float) -> HostSpell | None:
    """The worst of the spells in this time, if together they took at least `least_s` of it."""
    if sum(spell.lost_within(start_s, end_s) for spell in spells) < max(LEAST_SPELL_S, least_s):
        return None
    return max(spells, key=lambda spell: spell.lost_within(start_s, end_s))


def _contention(
    name: str, start_s: float, end_s: float, own: Sequence[CpuSample], is_own_code: bool
) -> HostSpell | None:
    """A frame passes through several threads, so short waits of each add up to a stall that no spell shows."""
    lost_s = {}
    for sample in own:
        overlap_s = min(end_s, sample.end_s) - max(start_s, sample.start_s)
        if overlap_s > 0:
            waited_s = min(sample.total_wait_s, sample.taken_s) if is_own_code else sample.total_wait_s
            lost_s[sample] = overlap_s * min(1.0, waited_s / (sample.end_s - sample.start_s))
    if sum(lost_s.values()) < _STALL_SHARE * (end_s - start_s):
        return None
    worst = max(lost_s, key=lambda sample: lost_s[sample])
    return HostSpell(name, worst.process, worst.state, min(lost_s).start_s, max(lost_s).end_s, sum(lost_s.values()))
