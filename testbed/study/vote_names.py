"""The column names and the cell values that have a fixed meaning in a table of votes. docs/studies.md lists them."""

import re
from functools import lru_cache

from testbed.inputs.table import column_name, to_number
from testbed.quality.scales import Scale

_SUBJECT = "subject|subj|participant|observer|user|viewer|rater|worker|assessor|listener|annotator|respondent|tester"
_STIMULUS = "stimulus|stimuli|pvs|video|clip|sequence|file|image|item|path"
_ID = "(id|name|no|nr|num|number|index|file|path|url)*"
# Each pattern is matched against a whole name, in lower case and without spaces or punctuation.
ROLES = {
    "subject": f"(test)?({_SUBJECT}){_ID}|responseid|prolificpid",
    "stimulus": f"(test|input|short|distorted)?({_STIMULUS}){_ID}",
    "vote": "(answer|overall|raw|video|user|acr)?(quality|vote|rating|score|opinion|grade|acr)(score|rating)?",
    "content_vote": "content(vote|score|rating)",
    "source": f"(source|src|content){_ID}|(source|src|ref|reference)({_STIMULUS}){_ID}",
    "condition": f"(condition|hrc){_ID}",
    "reference": "(is|hidden)?(reference|ref)",
    "training": "(is)?(training|practice)",
    "synthetic": "synthetic",
    "valid": "(link)?valid",
    "invalid_reason": "invalidreason",
    "lab": f"(lab|laboratory|experiment){_ID}",
    "context": "context",
    "codec": "codec",
    "loss_pct": "(asked)?losspct",
    "freezes": "freezes",
}
# Where several columns fit a role, as in our own export, these are taken.
PREFERRED = "subject|stimulus|source|condition|reference|valid|askedlosspct"
MEAN = "(d?mos|mean|average|avg)(score|rating|vote|opinionscore)?"
TOTAL = "(grand|c)?total|sum|count|n|(n|num|numberof)?(votes|ratings|subjects)"
SPREAD = "(mos)?(sd|std|stdev|stddev|standarddeviation|sos|sem|var|variance|median|(95)?(ci|confidenceinterval)(95)?)"
STIMULUS_PROPERTY = (
    "(video|target)?(bitrate|resolution|width|height|fps|framerate|qp|crf|duration)(kbps|mbps|s)?|psnr|(ms)?ssim|vmaf"
)
BOOKKEEPING = (
    "|id|index|no|row|unnamed[0-9]+|order|trial|step|round|repeat|repetition|revision|session|experiment"
    "|(asset|hit|assignment)id|age|gender|sex|(start|end)?(date|time|timestamp)"
)
NUMBERED_SUBJECT = f"({_SUBJECT}|os)[0-9]+"
NUMBERED_VOTE = "(vote|rating|score)s?[0-9]+"
NUMBERED_GRADE = f"(?!({_SUBJECT}|os|sub|obs|s|p)[0-9])[a-z]*[01]?[0-9][a-z]*"
STIMULUS_LABEL = f"({_STIMULUS})[0-9]+|.+(mp4|yuv|avi|mkv|y4m|webm|mov|png|jpg|jpeg|bmp|wav)"

# A spreadsheet writes TRUE and FALSE in its own language.
YES = frozenset(("true", "yes", "y", "x", "1", "1.0", "1,0", "wahr", "vrai", "ref", "reference"))
NO = frozenset(("false", "no", "n", "0", "0.0", "0,0", "falsch", "faux"))
# The five grades of ITU-T P.910, for quality and for impairment.
_QUALITY = ("bad", "poor", "fair", "good", "excellent")
_IMPAIRMENT = ("veryannoying", "annoying", "slightlyannoying", "perceptiblebutnotannoying", "imperceptible")
GRADES = {name: grade for words in (_QUALITY, _IMPAIRMENT) for grade, name in enumerate(words, 1)}
# The last is KonIQ's.
COUNT_HEADERS = (_QUALITY, _IMPAIRMENT, ("c1", "c2", "c3", "c4", "c5", "ctotal"))
# As in `4 - Good` and `Good (4)`.
_LABELLED_GRADE = re.compile(r"(-?[0-9]{1,3}) ?[-–:=(] ?[^\W\d]\D*|[^\W\d]\D{2,40}\((-?[0-9]{1,3})\)")
# As in `Rating (1-5)`.
_STATED_SCALE = re.compile(r"[(\[]([-−0-9 .–to]{3,20})[)\]]$")


def matches(name: str, *patterns: str) -> bool:
    plain = column_name(_STATED_SCALE.sub("", name[:200]))
    return any(re.fullmatch(pattern, plain) for pattern in patterns)


def stated_scale(name: str) -> Scale | None:
    """Returns the scale in a header such as `Rating (1-5)`."""
    found = _STATED_SCALE.search(name[:200])
    try:
        return Scale.parse(found[1]) if found else None
    except ValueError:
        return None


@lru_cache(maxsize=4096)
def to_vote(cell: str) -> float | None:
    """Returns the value of a number, a grade such as `Good`, or both; None for any other text."""
    number = to_number(cell.rstrip(" %"))
    if number is not None:
        return number
    if found := _LABELLED_GRADE.fullmatch(cell[:80]):
        return float(found[1] or found[2])
    return GRADES.get(column_name(cell))
