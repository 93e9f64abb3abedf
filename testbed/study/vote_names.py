"""What labs call the columns of a table of votes, and how they write a vote."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from functools import lru_cache

from testbed.inputs.table import column_name, to_number, words_of

# A header is one of these, or failing that one of the second kind with words such as `id` and `name` around it.
_EXACT = {
    "subject": "subject subjectid participant observer user userid viewer rater",
    "stimulus": "stimulus stimulusid pvs video clip sequence filename file item",
    "vote": "quality vote rating score opinion opinionscore",
    "content_vote": "contentvote contentscore contentrating",
    "source": "source src sourceid contentid content",
    "condition": "condition hrc",
    "reference": "reference isreference ref",
    "synthetic": "synthetic",
    "codec": "codec",
    "loss_pct": "askedlosspct losspct",
    "freezes": "freezes",
    "training": "training istraining practice ispractice",
}
_LOOSE = {
    "subject": "subject subj participant observer obs user viewer rater worker assessor listener annotator evaluator "
    "judge respondent person tester voter volunteer reviewer panelist prolific turker uid pid responseid "
    "sessionuuid proband teilnehmer versuchsperson vp sujet observateur sujeto usuario participante",
    "stimulus": "stimulus stimuli stim pvs video vid clip sequence seq file image img picture movie film sample item "
    "media audio asset path url distorted dis dist processed degraded bild datei fichier",
    "vote": "quality vote rating score opinion acr dcr ccr grade response answer judgment judgement value os stars qoe "
    "bewertung note nota calificacion",
    "source": "source src content scene reference ref original",
    "condition": "condition cond hrc treatment",
    "reference": "hiddenreference hiddenref isref",
}
ROLES = tuple(_EXACT)
# As in `Rating (1-5)`.
_BRACKETS = re.compile(r"[(\[][-−0-9 .,–to]{3,}[)\]]$")
_AROUND = (
    "(?:id|ids|pid|name|no|nr|num|number|idx|index|code|label|key|file|path|url|short|test|uuid|input|rating|the)*"
)
_VOTE_AROUND = (
    "(?:overall|raw|subjective|user|video|audio|image|quality|acr|opinion|value|given|individual|final|score|rating)*"
)
_PATTERNS = {
    role: re.compile(f"{around}({'|'.join(words.split())}){around}")
    for role, words in _LOOSE.items()
    for around in [_VOTE_AROUND if role == "vote" else _AROUND + "(?:video|image|img)?" * (role != "subject") + _AROUND]
}
_SUMMARY = re.compile(
    r"(?:total|sum|[dzc]?mos|mean|average|avg|median|std|sd|stdev|stddev|sos|sem|stderr|var|variance|ci|standard"
    r"|deviation|dev|error|confidence|conf|interval|count|grand|zscore|mittelwert|moyenne|9[059]|lower|upper|low|high"
    r"|score|rating|votes?|quality|opinion|raw|of|overall|n|num|number|subjects|ratings|raters|users)+"
)
_SUMS_UP = re.compile(
    r"total|sum|mos|mean|av|median|std|sd|sos|sem|var|ci|deviation|conf|count|zscore|mittel|moy|^n|^votes$"
)
_SUMMARY_WORDS = {"mos", "dmos", "mean", "avg", "average", "median", "std", "stdev", "stddev", "total", "zscore"}
_ABOUT_STIMULI = (
    "bitrate|kbps|mbps|fps|framerate|width|height|resolution|duration|length|size|qp|crf|psnr|ssim|msssim|vmaf"
    "|delay|jitter|loss|plr|bandwidth|stalls|stalling|level|distortion|method|algorithm|system|encoder|preset"
)
_FACTOR = re.compile(
    f"(?:video|target|packet|distortion)?(?:{_ABOUT_STIMULI})(?:kbps|mbps|kbits|s|ms|y|pct|type|id|name|target|score)?"
)
_ABOUT_PEOPLE = re.compile(
    r"age|gender|sex|e?mail(address)?|(start|end|completion)?(time|date)(stamp)?|glasses|country"
)
_INDEX = re.compile(r"|id|idx|index|no|nr|num|number|row|order|trial|unnamed[0-9]+|set|split|session")
# These tell panels of people apart; and these the ways in which a stimulus was shown, or what was asked of it.
_PANEL = re.compile(
    r"(lab|laboratory|site|panel|group|cohort|experiment|exp|test|study|dataset|database)(id|name|no|num)?"
)
_SETTING = re.compile(
    r"(context|device|display|screen|environment|platform|distance|question|dimension|attribute)(id|name|type)?"
)
_A_PERSON = re.compile(r"(s|p|u|o|vp|sub|subj|subject|user|obs|observer|viewer|rater|participant|worker|os)[0-9]+")
_A_STIMULUS = re.compile(
    r"\.(mp4|yuv|avi|mkv|y4m|webm|mov|png|jpe?g|bmp|wav)\b|^(video|clip|pvs|stim|seq|src|image|img)|hrc", re.IGNORECASE
)
# The five grades of ITU-T P.910, for quality and for impairment.
_GRADES = {
    **{name: n for n, name in enumerate(("bad", "poor", "fair", "good", "excellent"), 1)},
    **{name: n for n, name in enumerate(("veryannoying", "annoying", "slightlyannoying"), 1)},
    **{"perceptiblebutnotannoying": 4, "imperceptible": 5},
}
_LABELLED = re.compile(r"(-?[0-9]{1,3}) ?[-–:=(.) ] ?[^\W\d][^\d]*|[^\W\d][^\d]{2,40}[(\[:=] ?(-?[0-9]{1,3})[)\]]?")


def fit(name: str, role: str) -> int:
    """How well a header names a role: 0 for not at all. A name is better than the number that stands beside it."""
    plain, exact = "".join(words_of(_BRACKETS.sub("", name[:200])))[:60], _EXACT[role].split()
    if plain in exact:
        return 100 - exact.index(plain)
    if role not in _PATTERNS or not _PATTERNS[role].fullmatch(plain):
        return 0
    if role == "stimulus" and _PATTERNS["source"].fullmatch(plain):
        return 0
    return (
        3
        if plain.endswith("name") or "overall" in plain
        else 1
        if re.search("^audio|(id|no|nr|num|index)$", plain)
        else 2
    )


def is_summary(name: str) -> bool:
    plain = column_name(name)[:60]
    return bool(_SUMMARY.fullmatch(plain) and _SUMS_UP.search(plain))


def mentions_a_summary(name: str) -> bool:
    """Such as `MOS_full`, which no subject is called, though a stimulus might be."""
    return not _SUMMARY_WORDS.isdisjoint(words_of(name))


def is_factor(name: str) -> bool:
    return bool(_FACTOR.fullmatch(column_name(name)))


def is_about_people(name: str) -> bool:
    return bool(_ABOUT_PEOPLE.fullmatch(column_name(name)))


def is_index(name: str) -> bool:
    return bool(_INDEX.fullmatch(column_name(name))) or words_of(name)[-1:] == ["id"]


def is_panel(name: str) -> bool:
    return bool(_PANEL.fullmatch(column_name(name)))


def is_setting(name: str) -> bool:
    return bool(_SETTING.fullmatch(column_name(name)))


def personhood(names: list[str]) -> float:
    """From 1, where all look like names of subjects, to -1, where all look like those of stimuli."""
    marks = [bool(_A_PERSON.fullmatch(column_name(n))) or "@" in n or -bool(_A_STIMULUS.search(n)) for n in names[:200]]
    return sum(marks) / max(1, len(marks))


def parser_of(cells: Iterable[str]) -> Callable[[str], float | None]:
    """Grades in words count where most of these cells have them, and differ. Elsewhere `good` is a remark."""
    counts = Counter(cells)
    worded = [cell for cell in counts if to_number(cell) is None and to_vote(cell) is not None]
    numbers = sum(count for cell, count in counts.items() if to_number(cell) is not None)
    labelled = any(_LABELLED.fullmatch(cell[:80]) for cell in worded) and len(counts) <= 11
    return to_vote if len(worded) > 1 and (labelled or sum(counts[cell] for cell in worded) > numbers) else to_number


@lru_cache(maxsize=4096)
def to_vote(cell: str) -> float | None:
    """A number, a grade such as `Good`, or both."""
    if (number := to_number(cell)) is not None:
        return number
    found = _LABELLED.fullmatch(cell[:80])
    return float(found[1] or found[2]) if found else _GRADES.get(column_name(cell))
