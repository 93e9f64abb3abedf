"""The findings on how the viewings went: how they began, where they froze, and how they ended."""

from collections.abc import Iterable, Iterator, Sequence

from testbed.assessment.damage import PATIENCE_S
from testbed.report.groups import Group, listing, name_of
from testbed.scenario.metrics import metric

# Live, a player's clock stops a little before the run's.
EARLY_S = 1.0


def findings_of(groups: Sequence[Group]) -> list[str]:
    return [*_beginnings(groups), *_freezes(groups), *_endings(groups)]


def seek_findings(groups: Sequence[Group]) -> list[str]:
    longest = max(groups, key=lambda group: group.mean("seek_s"), default=None)
    if not longest or not longest.having("seek_s"):
        return []
    where = f" with {name_of(longest, groups)}, the most of any case" if len(groups) > 1 else ""
    return [
        f"Beside a startup delay of {longest.quoted('startup_s')}, the wait after seeks is {longest.quoted('seek_s')} "
        f"in all{where}. That is no stall, and costs what a startup delay does."
    ]


def _late(group: Group) -> list[float]:
    """The start-up times that were overdue."""
    overdue_s = group.samples("overdue_s")
    return [startup_s for key, startup_s in group.samples("startup_s").items() if overdue_s.get(key)]


def _longest(delays_s: Sequence[float]) -> str:
    startup = metric("startup_s")
    longest = startup.with_unit(startup.format(max(delays_s)))
    return f"up to {longest}" if len(delays_s) > 1 else longest


def _where(among: Sequence[Group], cases: Iterable[tuple[Group, int, str]]) -> str:
    """Of each case: how many of its runs are meant, and any detail. Empty if no run is."""
    names = []
    for group, runs, detail in cases:
        if runs:
            said = ", ".join(filter(None, (detail, f"{runs} of {len(group.rows)} runs" * (len(group.rows) > 1))))
            names.append(name_of(group, among) * (len(among) > 1) + f" ({said})" * bool(said))
    return f"{' with: ' * (len(among) > 1)}{listing(names)}." * bool(names)


def _beginnings(groups: Sequence[Group]) -> Iterator[str]:
    if where := _where(groups, ((group, group.blank, "") for group in groups)):
        yield f"Nothing played{where} Such a run counts as MOS 1, and has no startup delay or frozen time."
    waits = sorted(((_late(group), group) for group in groups), key=lambda pair: -max(pair[0], default=0))
    if where := _where(groups, ((group, len(delays_s), _longest(delays_s)) for delays_s, group in waits if delays_s)):
        yield f"The wait for the first picture was over {PATIENCE_S:g} s longer than the buffer{where}"


def _freezes(groups: Sequence[Group]) -> Iterator[str]:
    """A case that had no freeze because it had no picture is not called smooth."""
    played = [group for group in groups if group.samples("frozen_s")]
    unfrozen = [group for group in played if not group.having("frozen_s")]
    smooth = [group for group in unfrozen if not group.blank and not _late(group)]
    if len(unfrozen) < len(played):
        most = max(played, key=lambda group: group.mean("frozen_s"))
        none = f"No freeze with: {listing([name_of(group, groups) for group in smooth])}. " * bool(smooth)
        where = f" with {name_of(most, groups)}, the most of any case" * (len(groups) > 1)
        yield f"{none}The picture is frozen for {most.quoted('frozen_s')} in all{where}."
        if len(most.samples("first_damage_s")) == len(most.samples("recovery_s")) == len(most.rows):
            yield (
                f"There, the first damage shows {most.quoted('first_damage_s')} after the first impairment starts, "
                f"and the fluidity score is back at its best {most.quoted('recovery_s')} after the last one ends."
            )
    elif played:
        yield "No valid run had a freeze" + " once it played" * (len(smooth) < len(groups)) + "."
    jerky = ((g, g.having("dropped_frames"), f"{g.shown('dropped_frames')} pictures") for g in unfrozen)
    if where := _where(groups, jerky):
        yield f"No gap was long enough to be a freeze, yet pictures were dropped{where}"


def _endings(groups: Sequence[Group]) -> Iterator[str]:
    if where := _where(groups, ((group, group.having("frozen_at_end_s"), "") for group in groups)):
        yield f"The picture was still frozen at the end{where} That freeze counts until then."
    if where := _where(groups, ((group, group.having("ended_early_s", EARLY_S), "") for group in groups)):
        yield f"The stream ended before the run did{where} A viewer's figures stop where its stream did."
