"""Every kind of file, as people and their programs save it."""

import gzip
import unicodedata

import pytest

from testbed.campaign.schema import load_campaign
from testbed.errors import InputError
from testbed.inputs.text import read_text
from testbed.lab.inventory import load_inventory
from testbed.results.playbacks import read_playbacks
from testbed.scenario.loading import load_scenario
from testbed.scenario.trace import mean_bps
from testbed.scenario.trace_formats import read_trace
from testbed.study.loading import load_study
from testbed.study.votes import read_votes

SEGMENT = '{"duration_s": 4, "bitrate_kbps": 9, "width": 64, "height": 36, "fps": 30, "codec": "H.265"}'
KINDS = {
    "scenario": ("name: café\n\nduration: 2,5 S\nmodels: [VSQM]\n", lambda path: load_scenario(path).name),
    "inventory": ("hosts:\n  café: {roles: [Worker]}\n", lambda path: load_inventory(path).having("worker")[0]),
    "campaign": ("name: café\nscenarios: [quick]\n", lambda path: load_campaign(path).settings.name),
    "study": ("name: café\nsources: pattern\nconditions: [{name: a}]\n", lambda path: load_study(path).settings.name),
    "playback": (f'{{"id": "café",\n"segments": [{SEGMENT}]}}\n', lambda path: read_playbacks(path)[0][0].id),
    "ratings": ("Our test\n\nSubject;Stimulus;Vote\n;;\ncafé;a;2,5\n", lambda path: read_votes(str(path))[0].subject),
}
VOTES = [("a", "x", 4), ("b", "x", 2.5), ("a", "#2", 1), ("b", "#2", 3)]


@pytest.fixture
def save(tmp_path):
    def write(text, encoding="utf-8"):
        (path := tmp_path / "mes données").write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
        return path

    return write


@pytest.mark.parametrize("kind", KINDS)
def test_marks_encodings_and_line_ends_change_nothing(save, kind):
    text, name_in = KINDS[kind]
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"):
        assert name_in(save(text.replace("\n", "\r\n"), encoding)) == "café"
    assert name_in(save(text, "cp1252")) == "café"
    assert kind == "playback" or name_in(save(unicodedata.normalize("NFD", text))) == "café"


@pytest.mark.parametrize("name", ["Иван", "5 €", "→"])
def test_utf8_with_a_single_word_outside_ascii_is_not_garbled(tmp_path, name):
    text = f"subject,stimulus,vote\n{name},a,3\nb,a,4\nc,b,5\n"
    (tmp_path / "votes.csv").write_text(text, encoding="utf-8")
    assert read_text(tmp_path / "votes.csv", 1000) == text


def test_a_file_that_is_not_text_is_refused(save):
    with pytest.raises(InputError, match="not a text file"):
        load_scenario(save(gzip.compress(KINDS["scenario"][0].encode(), mtime=0)))


@pytest.mark.parametrize(
    "text",
    [
        "0 9\n2 1.5\n3 3\n",
        "Trace 2024\n\nTime;Mbit/s\n0;9\n;\n2;1,5\n3;3\n",
        "time_ms,rate_kbps\n0,9000\n2000,1500\n3000,3000\n",
        "time (ms) rate (kbit/s)\n0 9000\n2000 1500\n3000 3000\n",
        "Bandwidth,Place,Seconds\n9,here,0\n1.5,here,2\n3,there,3\n",
        "0;9\n2;1,500\n3;3,000\n",
    ],
)
def test_a_trace_is_read_by_the_units_and_the_order_of_its_header(save, text):
    trace = read_trace(save(text)).down
    assert (trace.duration_s, mean_bps(trace)) == pytest.approx((3, 2e6))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('time,kbps\n0,900\n2,"1,500"\n', ":3: the ',' in 1,500 could mark thousands"),
        ("time;kbps\n0;900\n2,5;1.500\n", ":3: the '.' in 1.500 could mark thousands"),
        ("time;kbps\n0;1.000.500\n2;1.500\n3;2.5\n", ":3: the '.' in 1.500 could mark thousands"),
        ("time,rate\nNaN,1.5\n1,2\n2,3\n", ":2: expected a number"),
        ("0,1\n#DIV/0!,2\n2,3\n", ":2: expected a number"),
    ],
)
def test_a_trace_that_could_be_misread_is_refused(save, text, cause):
    with pytest.raises(InputError, match=cause):
        read_trace(save(text))


def test_totals_notes_and_quoted_line_breaks_are_not_taken_for_votes(save):
    text = 'stimulus,a,b,Mean,Remark\nx,4,2.5,3.25,"one,\ntwo"\n#2,1,3,2,\nTotal,5,5.5,,\n'
    assert [(vote.subject, vote.stimulus, vote.quality) for vote in read_votes(str(save(text)))] == VOTES
    with pytest.raises(InputError, match=":2: a quoted cell is not closed"):
        read_votes(str(save('stimulus,a\n"x,4\ny,3\n')))


def test_a_playbacks_keys_may_be_in_any_case(save):
    text = f'{{"Device": " TV", "Segments": [{SEGMENT}], "STALLS": [{{"Position_s": 1, "duration_s": 2}}]}}'
    [(playback, _)] = read_playbacks(save(text))
    assert (playback.device, playback.segments[0].codec, playback.pauses[0].duration_s) == ("tv", "h265", 2)
