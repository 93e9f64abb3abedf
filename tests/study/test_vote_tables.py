"""Tables of votes in the forms in which labs publish them. All the votes are synthetic."""

import csv
import json
import re
import shlex
from pathlib import Path

import pytest
from openpyxl import Workbook

from testbed.errors import InputError
from testbed.study.analysis import analyse
from testbed.study.report import findings_of
from testbed.study.vote_layout import Hints
from testbed.study.votes import read_votes
from tests.support import command, table

STORED = Path(__file__).with_name("stored")
CAST = [(1, "a", 4), (2, "a", 5), (1, "b", 1), (2, "b", 2)]


def long(header, row):
    return "\n".join([header, *(row.format(who=who, what=what, n=ord(what), vote=vote) for who, what, vote in CAST)])


@pytest.fixture
def read(tmp_path):
    def read(text, *columns, **hints):
        (path := tmp_path / "votes.csv").write_text(text)
        return read_votes(str(path), hints=Hints(columns, **hints))

    return read


def means(votes):
    return [row["mos"] for row in analyse(votes)["stimuli"]]


KNOWN = {
    "AVRate": long("rating,rating_type,timestamp,user_ID,video_ID,video_name", "{vote},radio,none,{who},{n},{what}"),
    "P.910 crowd": long("HITId,workerid,file,short_file_name,vote", "H,W{who},x/{what},{what},{vote}"),
    "P.1203": long("pvs_id,context,subject,rating", "{what},pc,S{who},{vote}"),
    "MTurk": long("WorkerId,Input.video_url,Answer.rating,WorkTimeInSeconds", "W{who},{what},{vote},60"),
    "a title": "Study,one\nName,Our test\n" + long("Observer,SRC Num,HRC Num,Score", "{who},1,{n},{vote}"),
    "training": long("subject,clip,vote,training", "{who},{what},{vote},no") + "\n1,c,3,yes",
    "a total": long("subject,place,clip,vote", "{who},1,{what},{vote}") + "\nTotal,4,,12",
    "grades": "user,video,rating\n1,a,Good\n2,a,Excellent\n1,b,bad\n2,b,Poor",
    "AVT": "video_name,user1,user2\na.mp4,4,5\nb.mp4,1,2",
    "VQEG": "Experiment,SRC Num,HRC Num,File,1,2\nhd,1,1,a,4,5\nhd,1,2,b,1,2",
    "summaries": "PVS,Bitrate,s1,s2,Mean,Std. Dev.,CI (95%),N\na,4,4,5,4.5,0.7,1,2\nb,2,1,2,1.5,0.7,1,2\nAvg,,2,3",
    "a measure and an age": "clip,s01,s02,bitrate,age\na,4,5,3,2\nb,1,2,1,3",
    "turned": ",a.mp4,b.mp4\nS1,4,1\nS2,5,2",
    "stimuli named like columns": "subject,age,reference,jitter\n1,30,4,1\n2,41,5,2",
    "KonIQ": "image_name,c1,c2,c3,c4,c5,c_total,MOS,SD\na,0,0,0,1,1,2,4.5,0.7\nb,1,1,0,0,0,2,1.5,0.7",
    "shares": "image_name,c1,c2,c3,c4,c5,c_total,MOS\na,0,0,0,0.5,0.5,2,4.5\nb,0.5,0.5,0,0,0,2,1.5",
    "counted grades": "clip,Excellent,Good,Fair,Poor,Bad\na,1,1,0,0,0\nb,0,0,0,1,1",
    "sureal": json.dumps({"dis_videos": [{"path": "a", "os": [4, 5], "asset_id": 0}, {"path": "b", "os": [1, 2]}]}),
    "JSON lines": long("", '{{"userId": {who}, "videoId": "{what}", "score": {vote}}}'),
    "pandas": ",user1,user2\n0,4,5\n1,1,2",
    "R": '"user1" "user2"\n"a" 4 5\n"b" 1 2',
    "people's names": "clip,Jo,Al,remark\na,4,5,too dark\nb,1,2,",
    "labelled grades": "subject,How is a?,How is b?\nx,4 - Good,1 - Bad\ny,Best (5),2 - Poor",
    "no subjects": long("video,rating", "{what},{vote}"),
    "a code for no vote": "file,1,2,3\na,4,5,-9999\nb,1,-9999,2",
    "conditions": long("subject,video,hrc,vote", "{who},v,{what},{vote}"),
    "conditions between subjects": long("subject,video,hrc,vote", "{who}{what},v,{what},{vote}"),
    "two contexts": long("stimulus,context,subject,rating", "v,{what},S{who},{vote}"),
    "two labs": long("stimulus,lab,subject,rating", "{what},L{who},S1,{vote}"),
    "repeats": long("stimulus,round,subject,rating", "{what},{who},S1,{vote}"),
    "similar names that rated the same": "clip,S1,S01\na,4,5\nb,1,2",
}
# Each table, a part of its refusal, and the flags that settle it.
AMBIGUOUS = {
    "no header": ("4.0,5.0\n1.0,2.0", "--rows stimuli.* 1 `.no name.`", "--rows stimuli"),
    "s for subject or stimulus": (",s1,s2\nx,4,1\ny,5,2", "--rows subjects.*2 `s1`, 3 `s2`", "--rows subjects"),
    "a corner that names the columns": ("subject,1,2\na.mp4,4,5\nb.mp4,1,2", "--rows stimuli", "--rows stimuli"),
    "a question among clips": ("subject,clip1,clip2,mood\n1,4,1,3\n2,5,2,3", "`mood` could", "--column vote=clip*"),
    "an empty condition": ("subject,clip,hrc,vote\n1,a,x,4\n2,a,,5\n1,b,y,1.5", ":3: .* `hrc`", "--column ignore=3"),
    "unknown names": (
        long("wer,was,wie", "{who},{what},{vote}"),
        "--column subject=NAME.*1 `wer`, 2 `was`, 3 `wie`",
        "--column subject=wer --column stimulus=was --column vote=wie",
    ),
    "one known name": (
        long("Proband;Video;Bewertung", "{who};{what};{vote},0"),
        "`Bewertung` could.*--column subject=NAME",
        "--column subject=1 --column vote=3",
    ),
    "an unknown subject": (long("who,clip,vote", "{who},{what},{vote}"), "--column subject=NAME", "--column subject=1"),
    "two columns of votes": (
        long("subject,clip,quality,score", "{who},{what},3,{vote}"),
        "any of `quality`, `score`.*--column vote=",
        "--column vote=score",
    ),
    "two columns of stimuli": (
        long("subject,video,item,vote", "{who},{what},{who}{what},{vote}"),
        "any of `video`, `item`",
        "--column stimulus=video",
    ),
    "a measure": ("clip,A,B,kb\na,4,5,90\nb,1,2,30", "`kb` could hold votes.*ignore=", "--column ignore=kb"),
    "one outside a series": ("clip,q1,q2,Jo\na,4,5,1\nb,1,2,1", "`Jo` could hold votes", "--column vote=q*"),
    "an interval": ("clip,A,B,KI\na,4,5,1.3\nb,1,2,1.2", "`KI` could hold votes", "--column ignore=KI"),
    "a remark": ("clip,A,B,view\na,4,5,good\nb,1,2,bad", "`view` could hold votes", "--column ignore=view"),
    "a MOS that differs": (
        "clip,A,B,MOS\na,4,5,2\nb,1,2,4",
        "`A`, `B` could hold votes",
        "--column vote=A --column vote=B",
    ),
    "counts": ("clip,1,2,3,4,5\na,0,0,0,9,9\nb,7,7,0,0,0", "--rows counts", "--rows counts"),
    "an unknown factor": (
        long("subject,clip,codec_name,vote", "{who},v,{what},{vote}"),
        "`codec_name`.*--column stimulus=NAME.*--where.*--column ignore=",
        "--column stimulus=2 --column stimulus=3",
    ),
    "an unknown vote": (long("subject,clip,q1", "{who},{what},{vote}"), "--column vote=NAME", "--column vote=q1"),
    "bit rates": (
        long("subject,video,bitrate,vote", "{who},v,{n},{vote}"),
        "different values of `bitrate`",
        "--column stimulus=video --column stimulus=bitrate",
    ),
    "a reference's file": (
        long("subject,reference,video,score", "{who},x.yuv,{what},{vote}"),
        "neither yes nor no.*--column",
        "--column source=reference",
    ),
    "initials": ("clip,Jo,SD\na,4,5\nb,1,2", "`SD` could hold votes", "--column stimulus=clip --column vote=*"),
    "a score beside subjects": ("clip,A,B,Score\na,4,5,4.5\nb,1,2,1.5", "--rows stimuli", "--rows stimuli"),
    "another series": ("clip,s1,s2,q3\na,4,5,5\nb,1,2,2", "`q3` could hold votes", "--column ignore=q3"),
    "a second header": (",user1,user2\nvideo,4,5\nSD,1,2", ":2: 'video' could begin the header", "--exact-names"),
    "spellings": ("subject,clip,vote\nAnna,a,4.5\nANNA,b,1.5", "'Anna' and 'ANNA'.*--exact-names", "--exact-names"),
    "a summary's name": ("clip,A,B\naverage,4,5\nbad link,1,2", ":2: 'average' could be a summary", "--exact-names"),
    "zeros": ("clip,A,B,C\na,4,5,0\nb,1,0,2", ":2: 0 could be a vote.*--scale 1-5", "--scale 1-5"),
}


@pytest.mark.parametrize("text", KNOWN.values(), ids=KNOWN)
def test_a_known_form_is_read(read, text):
    votes = read(text)
    assert means(votes) == [4.5, 1.5]
    assert len(votes) == 4


@pytest.mark.parametrize(("text", "refusal", "flags"), AMBIGUOUS.values(), ids=AMBIGUOUS)
def test_an_ambiguous_table_is_refused_until_a_flag_settles_it(read, tmp_path, text, refusal, flags):
    with pytest.raises(InputError, match=re.compile(refusal, re.DOTALL)):
        read(text)
    found = json.loads(command("study", "analyze", tmp_path / "votes.csv", "--json", *shlex.split(flags)).stdout)
    assert [row["mos"] for row in found["stimuli"]] == [4.5, 1.5]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("video_name,MOS,CI\na,4.5,0.2\nb,1.5,0.3", "no single votes"),
        ("video,bitdepth,mos\n1,8,4.6\n2,8,3.1", "`bitdepth` could hold votes, or something else"),
        (
            "clip,s1,s2,s3\n" + "".join(f"c{n},4,5,3\n" for n in range(3)) + "z,4,55,3",
            ":5: the vote 55 is off the scale",
        ),
        ("clip,s1,s2,s3\n" + "".join(f"c{n},4,5,3\n" for n in range(3)) + "z,4,7,3", ":5: the vote 7 is off the scale"),
        (long("subject,video,score", "{who},{what},{vote}500"), "the vote 4500 is off the scale"),
        (long("subject,video,score,valid", "{who},{what},{vote},maybe"), ":2: 'maybe' under `valid` is neither"),
    ],
)
def test_a_table_with_an_error_is_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_a_wide_tables_columns_are_other_people_in_another_experiment(read):
    found = analyse(read("Experiment,File,1,2\nhd1,a,4,5\nhd2,b,1,2"))
    assert [row["subject"] for row in found["subjects"]] == ["1 (hd1)", "2 (hd1)", "1 (hd2)", "2 (hd2)"]


def test_flags_overrule_the_names(read):
    text = long("subject,video,score,x,y,z", "9,v,3,{who},{what},{vote}")
    assert means(read(text, "subject=X", "stimulus=5", "vote=z")) == [4.5, 1.5]
    assert means(read(KNOWN["two contexts"], where="context=b")) == [1.5]
    assert means(read(KNOWN["two contexts"], "ignore=context")) == [3]
    with pytest.raises(InputError, match=":3: the vote 5 is off the scale 1–4"):
        read(KNOWN["P.1203"], scale="1-4")


@pytest.mark.parametrize("text", [KNOWN["KonIQ"], "clip,vote_1,vote_2\na,4,5\nb,1,2"])
def test_votes_without_subjects_have_intervals_but_no_screening(read, text):
    found = analyse(read(text))
    assert (found["subjects"], found["cronbach_alpha"]) == ([], None)
    assert found["stimuli"][0]["ci95"] == pytest.approx(12.706 * 0.5, rel=1e-4)


@pytest.mark.parametrize("rows", ["a,0.9,0.7\nb,0.1,0.3", "a,1,0.6\nb,0,0.4"])
def test_votes_from_0_to_1_need_their_scale(read, rows):
    with pytest.raises(InputError, match="--scale 0-1"):
        read(f"clip,A,B\n{rows}")
    assert means(read(f"clip,A,B\n{rows}", scale="0-1")) == pytest.approx([0.8, 0.2])


@pytest.mark.parametrize(("low", "high"), [(1, 4), (0.5, 4.5), (1, 7), (1, 9), (2, 10), (12, 20), (14, 55), (-2, 2)])
def test_an_open_scale_is_refused_only_where_a_figure_depends_on_it(read, low, high):
    rows = f"a,s,x,{high},1\na,s,y,{low},0"
    for last_column, figure in (("reference", "DMOS"), ("model_m", "RMSE")):
        with pytest.raises(InputError, match=f"(?s){figure} depends on which.*--scale"):
            read(f"subject,source,condition,vote,{last_column}\n{rows}")
    found = analyse(read(f"subject,source,condition,vote,other\n{rows}"))
    assert [row["mos"] for row in found["stimuli"]] == [high, low]
    assert "on a scale of" not in findings_of(found)[0]


def test_a_header_may_state_the_scale(read):
    found = analyse(read("subject,source,condition,reference,Rating (1-9)\na,s,x,yes,7\na,s,y,no,4"))
    assert [row["dmos"] for row in found["conditions"]] == [9, 6]


def test_a_code_for_no_vote_is_a_gap_only_where_it_cannot_be_a_vote(read):
    assert means(read("clip,A,B,C\na,89,-1,81\nb,0,20,-1")) == [85, 10]
    assert means(read("clip,A,B,C\na,3,-1,1\nb,-2,0,-1")) == [1, -1]
    with pytest.raises(InputError, match="-1 could be a vote"):
        read("clip,A,B,C\na,3,-1,1\nb,2,1,-1")
    zeros = "clip,A,B,C\na,80,0,70\nb,0,30,40"
    with pytest.raises(InputError, match="--scale 1-100 leaves it out"):
        read(zeros)
    assert means(read(zeros, scale="1-100")) == [75, 35]


def test_a_workbook_is_read_and_several_tables_in_it_need_a_choice(tmp_path):
    book = Workbook()
    book.active.append(["Notes on the test"])
    first = book.create_sheet("Day 1")
    for row in (["Our test"], [], ["clip", "Jo", "Al", "MOS"], ["a", 4, 5, 4.5], ["b", 1, 2, 1.5]):
        first.append(row)
    path = tmp_path / "votes.xlsx"
    book.save(path)
    assert means(read_votes(str(path))) == [4.5, 1.5]
    second = book.create_sheet("Day 2")
    for row in (["subject", "clip", "vote"], [1, "a", 2.5], [2, "a", 3.5]):
        second.append(row)
    book.save(path)
    with pytest.raises(InputError, match=r"(?s)'Day 1', 'Day 2'.*--sheet"):
        read_votes(str(path))
    assert json.loads(command("study", "analyze", path, "--sheet", "day 2", "--json").stdout)["stimuli"][0]["mos"] == 3


INVALID = """subject,stimulus,condition,quality,valid,invalid_reason
1,a,clear,4,true,
2,a,clear,5,true,
3,a,clear,1,false,link: packets were late
3,b,slow,1,false,link: packets were late
"""


def test_invalid_votes_are_left_out_and_counted_on_the_terminal_and_in_the_report(tmp_path):
    path = tmp_path / "votes.csv"
    path.write_text(INVALID)
    done = command("study", "analyze", path, "--out", tmp_path / "out")
    assert [(row["stimulus"], row["mos"]) for row in table(tmp_path / "out/stimuli.csv")] == [("a", "4.5")]
    for text in (done.stdout, (tmp_path / "out/report.html").read_text()):
        assert "2 invalid votes are left out. By reason: link (2). By condition: clear (1), slow (1)." in text
        assert "No valid vote is left for b." in text
    kept = command("study", "analyze", path, "--json", "--keep-invalid")
    assert [row["mos"] for row in json.loads(kept.stdout)["stimuli"]] == pytest.approx([10 / 3, 1])
    assert "2 invalid votes are included" in kept.stderr


@pytest.mark.parametrize("release", ["af12627", "ec26937"])
def test_an_earlier_releases_export_loses_the_votes_of_invalid_links(tmp_path, release):
    [valid, *_] = table(STORED / release / "export-sample.csv")
    rows = [valid | {"link_valid": ""}, valid | {"subject": "2", "quality": "1", "link_valid": "false"}]
    path = tmp_path / "export.csv"
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    found = analyse(read_votes(str(path)))
    assert [row["mos"] for row in found["stimuli"]] == [4]
    assert found["invalid_votes"]["by_reason"] == {"link": 1}


def test_an_invalid_trial_without_a_grade_is_counted_and_never_averaged(read):
    found = analyse(read(INVALID + "4,a,clear,,false,hidden: the screen locked", keep_invalid=True))
    assert [row["mos"] for row in found["stimuli"]] == pytest.approx([10 / 3, 1])
    assert found["invalid_votes"]["by_reason"] == {"link": 2, "hidden": 1}
    assert "That count includes 1 trial that ended without a grade." in findings_of(found)


def test_a_table_of_only_invalid_votes_is_refused(read):
    with pytest.raises(InputError, match=r"every vote is marked as invalid \(link\)"):
        read(INVALID, where="subject=3")


def test_the_reading_reaches_the_terminal_and_the_page(tmp_path):
    path = tmp_path / "votes.csv"
    path.write_text(KNOWN["repeats"])
    done = command("study", "analyze", path, "--json", "--scale", "1-7", "--out", tmp_path)
    assert json.loads(done.stdout)["scale"] == [1, 7]
    for text in (done.stderr, (tmp_path / "report.html").read_text()):
        assert "2 repeated votes averaged" in text
