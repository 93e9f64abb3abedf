"""Tables of votes in the forms in which labs publish them. All the votes are synthetic."""

import json

import pytest

from testbed.errors import InputError
from testbed.study.analysis import analyse
from testbed.study.vote_layout import Hints
from testbed.study.votes import read_votes
from tests.support import command

pytestmark = pytest.mark.filterwarnings("ignore::testbed.errors.InputWarning")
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


SURE = {
    "AVRate": long("rating,rating_type,timestamp,user_ID,video_ID,video_name", "{vote},radio,none,{who},{n},{what}"),
    "P.910 crowd": long("HITId,workerid,file,short_file_name,vote", "H,W{who},x/{what},{what},{vote}"),
    "P.1203": long("pvs_id,context,subject,rating", "{what},pc,S{who},{vote}"),
    "MTurk": long("WorkerId,Input.video_url,Answer.rating,WorkTimeInSeconds", "W{who},{what},{vote},60"),
    "named subjects": long("Name,Clip No.,Rating (1-5)", "P{who},{n},{vote}"),
    "German": long("Proband;Video;Bewertung", "{who};{what};{vote},0"),
    "a title": "Study,one\nName,Our test\n" + long("Observer,SRC Num,HRC Num,Score", "{who},1,{n},{vote}"),
    "training": long("subject,clip,vote,training", "{who},{what},{vote},no") + "\n1,c,3,yes",
    "a total": long("subject,place,clip,vote", "{who},1,{what},{vote}") + "\nTotal,4,,12",
    "grades": "user,video,rating\n1,a,Good\n2,a,Excellent\n1,b,bad\n2,b,Poor",
    "AVT": "video_name,user1,user2\na.mp4,4,5\nb.mp4,1,2",
    "VQEG": "Experiment,SRC Num,HRC Num,File,1,2\nhd,1,1,a,4,5\nhd,1,2,b,1,2",
    "summaries": "PVS,Bitrate,s1,s2,Mean,Std. Dev.,CI (95%),N\na,4,4,5,4.5,0.7,1,2\nb,2,1,2,1.5,0.7,1,2\nAvg,,2,3",
    "pandas": ",s1,s2\n0,4,5\n1,1,2",
    "R": '"s1" "s2"\n"a" 4 5\n"b" 1 2',
    "turned": ",a.mp4,b.mp4\nS1,4,1\nS2,5,2",
    "stimuli named like columns": "subject,age,reference,jitter\n1,30,4,1\n2,41,5,2",
    "Qualtrics": 'ResponseId,Q1,Q2\nResponse ID,a?,b?\n"{""ImportId"":""id""}",x,y\nR_1,4,1\nR_2,5,2',
    "KonIQ": "image_name,c1,c2,c3,c4,c5,c_total,MOS,SD\na,0,0,0,1,1,2,4.5,0.7\nb,1,1,0,0,0,2,1.5,0.7",
    "shares": "image_name,c1,c2,c3,c4,c5,c_total,MOS\na,0,0,0,0.5,0.5,2,4.5\nb,0.5,0.5,0,0,0,2,1.5",
    "counted grades": "clip,Excellent,Good,Fair,Poor,Bad\na,1,1,0,0,0\nb,0,0,0,1,1",
    "sureal": json.dumps({"dis_videos": [{"path": "a", "os": [4, 5], "asset_id": 0}, {"path": "b", "os": [1, 2]}]}),
    "JSON lines": long("", '{{"userId": {who}, "videoId": "{what}", "score": {vote}}}'),
}
DOUBTFUL = {
    "no header": ("4.0,5.0\n1.0,2.0", "nothing says what a row is"),
    "a form": ("Timestamp,Age,How is a?,How is b?\nx,30,4 - Good,1 - Bad\ny,41,5 - Best,2 - Poor", "for a subject"),
    "labels alone": ("a,4,5\nb,1,2", "nothing says what a row is"),
    "long, no header": (long("", "{what}.mp4,P{who},{vote}"), "column 2 for the subject, column 1 for the stimulus"),
    "unknown names": (long("wer,was,wie", "{who},{what},{vote}"), "`wer` for the subject"),
    "no subjects": (long("video,rating", "{what},{vote}"), "no column names the subjects"),
    "an unknown vote": (long("subject,video,q1", "{who},{what},{vote}"), "`q1` is taken for the votes"),
    "a code for none": ("file,1,2,3\na,4,5,-9999\nb,1,-9999,2", "-9999 is taken to mean no vote"),
    "lists": ('video,ratings\na,"[4, 5]"\nb,"[1, 2]"', "taken for one person's"),
    "a MOS that differs": ("clip,s1,s2,MOS\na,4,5,90\nb,1,2,10", "`MOS` is not the mean"),
    "a measure": ("clip,A,B,C,kb\na,4,5,,900\nb,1,,2,300", "not like votes: `kb`"),
    "a remark": ("clip,A,B,my view\na,4,5,good\nb,1,2,bad", "no number: my view"),
    "conditions": (long("subject,video,hrc,vote", "{who},v,{what},{vote}"), "kept apart by `hrc`"),
    "bit rates": (long("subject,video,bitrate,vote", "{who},v,{n},{vote}"), "kept apart by `bitrate`"),
    "two screens": (long("stimulus,context,subject,rating", "v,{what},S{who},{vote}"), "kept apart by `context`"),
    "two labs": (long("stimulus,lab,subject,rating", "{what},L{who},S1,{vote}"), "kept apart by `lab`"),
    "repeats": (long("stimulus,round,subject,rating", "{what},{who},S1,{vote}"), "are averaged"),
    "one name twice": ("clip,Jo,Jo\na,4,5\nb,1,2", "are averaged"),
    "spellings": ("subject,clip,vote\nAnna,a,4\nANNA,a,5\nAnna.,b,1.5", "'Anna' / 'ANNA' / 'Anna.'"),
    "zeros": ("clip,S1,S01\na,4,5\nb,1,2", "'S1' / 'S01'"),
}


@pytest.mark.parametrize("text", SURE.values(), ids=SURE)
def test_a_published_form_is_read_without_doubt(read, text):
    votes = read(text)
    assert (means(votes), len(votes), votes.doubts) == ([4.5, 1.5], 4, [])


@pytest.mark.parametrize(("text", "doubt"), DOUBTFUL.values(), ids=DOUBTFUL)
def test_a_guess_is_told(read, text, doubt):
    votes = read(text)
    assert means(votes) == [4.5, 1.5] and doubt in " ".join(votes.doubts)


@pytest.mark.parametrize("more", ["95%CI", "KI"])
def test_an_interval_is_no_subject_whatever_its_name(read, more):
    header = f"stimulus,n,MOS,std,{more},vote_1,vote_2,vote_3,vote_4,vote_5\n"
    assert means(read(header + "a,5,4.6,0.548,0.48,5,5,4,5,4\nb,5,3.0,0.707,0.62,3,3,2,4,3")) == [4.6, 3]


def test_a_code_for_no_vote_is_told_from_a_vote_on_any_scale(read):
    slider = read(",S1,S2,S3\na,39.0,-1.0,31.0\nb,0.0,20.0,-1.0")
    assert means(slider) == [35, 10] and "-1 is taken to mean no vote" in slider.doubts
    assert means(read(",S1,S2,S3\na,3,-1,1\nb,0,1,-1")) == [1, 0]
    zeros = ",S1,S2,S3\na,80,0,70\nb,0,30,40"
    assert "if it means none, give --scale 1-100" in read(zeros).doubts[0]
    assert means(read(zeros, scale="1-100")) == [75, 35]


def test_votes_without_names_have_intervals_but_no_screening(read):
    found = analyse(read(SURE["KonIQ"]))
    assert (found["subjects"], found["cronbach_alpha"]) == ([], None)
    assert found["stimuli"][0]["ci95"] == pytest.approx(12.706 * 0.5, rel=1e-4)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("video_name,MOS,CI\na,4.5,0.2\nb,1.5,0.3", "no single votes"),
        ("flickr_id,bitdepth,mos\n1,8,4.6\n2,8,3.1", "no single votes"),
        (long("subject,video,x,y", "{who},{what},{vote},3"), "any of `x`, `y` could be the votes"),
        ("clip,A,B,C\n" + "".join(f"c{n},4,5,3\n" for n in range(9)) + "z,4,55,3", ":11: the vote 55 is off the scale"),
        (long("subject,video,score", "{who},{what},{vote}500"), "the vote 4500 is off the scale"),
    ],
)
def test_an_absurd_reading_is_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_flags_overrule_every_guess(read):
    text = long("subject,video,score,x,y,z", "9,v,3,{who},{what},{vote}")
    assert means(read(text, "subject=X", "stimulus=5", "vote=z")) == [4.5, 1.5]
    assert means(read("4,1\n5,2", rows="subjects")) == [4.5, 1.5]
    assert means(read("clip,q1,q2,Jo\na,4,5,1\nb,1,2,1", "vote=q*")) == [4.5, 1.5]
    assert means(read(DOUBTFUL["two screens"][0], where="context=b")) == [1.5]
    assert means(read(DOUBTFUL["two screens"][0], "ignore=context")) == [3]
    with pytest.raises(InputError, match=":3: the vote 5 is off the scale 1–4"):
        read(SURE["P.1203"], scale="1-4")


def test_the_reading_and_the_doubts_reach_the_terminal_and_the_page_but_not_the_json(tmp_path):
    (path := tmp_path / "votes.csv").write_text(DOUBTFUL["spellings"][0])
    done = command("study", "analyze", path, "--json", "--scale", "1-7", "--out", tmp_path)
    assert json.loads(done.stdout)["scale"] == [1, 7]
    assert "stimulus from `clip`" in done.stderr and "look like one" in done.stderr
    assert "stimulus from clip" in (page := (tmp_path / "report.html").read_text()) and "look like one" in page
