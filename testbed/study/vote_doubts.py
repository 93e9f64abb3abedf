"""What may be amiss in votes that could be read: one name for several, several for one, and votes off the scale."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

from testbed.errors import InputError
from testbed.inputs.sheet import Sheet, listed
from testbed.quality.scales import Scale, usual_scale
from testbed.study import vote_names as names
from testbed.study.vote_layout import Layout

# What statistics programs write for a missing value.
_NO_VOTE = (-9999, -999, -99, -9, -1, 99, 999, 9999)


def told_apart(layout: Layout) -> Layout:
    """Where rows repeat a subject and a stimulus, adds the columns that show them to be different ones.

    A `panel` is added to the subject's name, a `factor` to the stimulus's, and a `setting` to both.
    """
    sheet, roles = layout.sheet, dict(layout.roles)
    if layout.form == "votes" and "subject" not in roles:
        key, count = [], len(sheet.rows) + 1
    else:
        key = [n for role in ("subject", "stimulus") for n in roles.get(role, ())]
        key += [n for role in ("source", "condition") if "stimulus" not in roles for n in roles.get(role, ())]
        count = len({tuple(cells[n] for n in key) for _, cells in sheet.rows})
    if not key or count == len(sheet.rows):
        return replace(layout, doubts=[*layout.doubts, *_in_two_panels(layout)])
    kinds = {n: "factor" for role in ("condition", "source", "codec", "loss_pct") for n in roles.get(role, ())}
    for kind, test in (("setting", names.is_setting), ("panel", names.is_panel), ("factor", names.is_factor)):
        kinds |= {n: kind for n in layout.unused if test(sheet.header[n])}
    kinds |= {n: "factor" for n in layout.unused if names.fit(sheet.header[n], "stimulus") and "stimulus" in roles}
    doubts, unused = list(layout.doubts), list(layout.unused)
    for column, kind in kinds.items():
        finer = len({tuple(cells[n] for n in (*key, column)) for _, cells in sheet.rows})
        # A measure of each viewing differs in nearly every row, and makes no stimulus.
        measured = layout.form == "votes" and len(set(sheet.cells(column))) > max(2, len(sheet.rows) / 2)
        if finer > count and not measured:
            roles[kind], key, count = [*roles.get(kind, ()), column], [*key, column], finer
            unused = [n for n in unused if n != column]
            what = {"panel": "subjects", "setting": "subjects and stimuli", "factor": "stimuli"}[kind]
            doubts.append(f"{what} of one name are kept apart by {sheet.name(column)}; --column ignore= joins them")
    return replace(layout, roles=roles, unused=unused, doubts=doubts)


def _in_two_panels(layout: Layout) -> Iterator[str]:
    sheet, subject = layout.sheet, layout.roles.get("subject", [])
    for column in (n for n in layout.unused if subject and names.is_panel(sheet.header[n])):
        pairs = {(tuple(cells[n] for n in subject), cells[column]) for _, cells in sheet.rows}
        if len(pairs) > len({name for name, _ in pairs}):
            mend = f"if they are not, add --column subject={subject[0] + 1} --column subject={column + 1}"
            yield f"subjects of one name under several values of {sheet.name(column)} are taken for one person; {mend}"


def repeats(pairs: Iterable[tuple[str, str]]) -> Iterator[str]:
    again = {pair: count - 1 for pair, count in Counter(pairs).items() if count > 1}
    for subject, stimulus in list(again)[:1]:
        yield (
            f"a subject's votes on one stimulus are averaged, as {subject[:40]}'s on {stimulus[:40]} "
            f"({sum(again.values())} too many in all); if they are not repeats, add the column that tells them apart "
            "with a second --column subject= or stimulus="
        )


def lookalikes(what: str, every: Iterable[str]) -> Iterator[str]:
    """Names that differ only in case, accents, spaces, leading zeros or a stop at the end."""
    groups = defaultdict(list)
    for name in dict.fromkeys(every):
        plain = "".join(
            sign for sign in unicodedata.normalize("NFKD", name.casefold()) if not unicodedata.combining(sign)
        )
        plain = re.sub(r"(?<![0-9.,])0+(?=[0-9])|(?<=[0-9])[.,]0+$", "", plain.strip(" .,;:!'\"`´*"))
        groups[re.sub(r"(?<![0-9])[\s_.\u200b\ufeff]|[\s_-](?![0-9])|(?<=[^\W\d])-", "", plain)].append(name)
    if alike := [" / ".join(f"'{name[:40]}'" for name in same[:5]) for same in groups.values() if len(same) > 1]:
        yield f"these count as different {what}, but look like one: {listed(alike)}; if so, spell them alike"


def scale_of(
    votes: dict[float, tuple[int, int]], given: Scale | None, sheet: Sheet
) -> tuple[Scale, set[float], list[str]]:
    """From each value's count and first line: the scale, the values that stand for no vote, and the doubts."""
    total = sum(count for count, _ in votes.values())

    def share(low: float, high: float) -> float:
        return sum(count for vote, (count, _) in votes.items() if low <= vote <= high) / total

    graded = share(0, 11) >= 0.7
    codes = {v for v in votes if v in (0, *_NO_VOTE) and v not in given} if given else _codes(votes, graded)
    if codes == votes.keys():
        codes = set()
    doubts = [f"{listed([f'{code:g}' for code in sorted(codes)])} is taken to mean no vote"] * bool(codes)
    cast = [vote for vote in votes if vote not in codes]
    scale = given or usual_scale(cast)
    strays = [vote for vote in cast if (vote not in given if given else not -100 <= vote <= 100)]
    if not given and not strays and share(0, 11) + sum(votes[code][0] for code in codes) / total >= 0.95:
        strays = [vote for vote in cast if vote > 11]
    if strays or not scale:
        vote = (strays or [min(cast)])[0]
        cause = f"the vote {vote:g} is off the scale {given or 'of the others'}"
        mend = "mend or empty the cell; or else give the scale, as in --scale 0-100, or the votes' --column"
        raise InputError(cause, mend, sheet.at(votes[vote][1]))
    if given:
        return given, codes, doubts
    unsure = f"the scale is taken to be {scale}"
    if scale.low == 0 and scale.high == 5 and all(vote % 1 == 0 for vote in cast):
        doubts.append(f"{unsure}, so 0 counts as a vote, from line {votes[0][1]}; if it means none, give --scale 1-5")
    elif scale.low == 0 and share(0, 0) > max(0.1, 2 * share(1e-9, scale.high / 5)):
        doubts.append(
            f"0 counts as a vote, and is {share(0, 0):.0%} of all; if it means none, give --scale 1-{scale.high:g}"
        )
    elif scale.high > 5 and (share(1, 5) >= 0.97 or (scale.high > 11 and graded)):
        doubts.append(
            f"{unsure} for such as the {max(cast):g} on line {votes[max(cast)][1]}; check it, or give --scale"
        )
    return scale, codes, doubts


def _codes(votes: Collection[float], graded: bool) -> set[float]:
    """Those that stand for no vote. On a scale of comparison, a small negative one is a vote."""
    compares = any(vote < 0 for vote in votes if vote not in _NO_VOTE) or (0 in votes and max(votes) <= 3)
    return {
        vote
        for vote in votes
        if vote in _NO_VOTE and (abs(vote) > 100 or (graded and vote != -1) or (vote < 0 and not compares))
    }
