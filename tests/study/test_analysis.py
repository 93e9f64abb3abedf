import json
from statistics import fmean, pvariance

import numpy as np
import pytest
from scipy import stats

from testbed.errors import InputError
from testbed.quality import panel
from testbed.study.analysis import analyse
from testbed.study.votes import read_votes
from tests.support import command, table


@pytest.mark.parametrize(
    ("name", "alpha", "rejects"),
    [
        ("nflx_public", 0.9893, [2]),
        ("nflx_public_shuffled5", 0.9659, [0, 1]),
        ("nflx_public_last4outliers", 0.9790, [26, 28, 29]),
        ("vqeg_hd3", 0.9855, [12]),
    ],
)
def test_the_public_ratings_give_their_alpha_and_rejects(data, name, alpha, rejects):
    found = analyse(read_votes(str(data / f"ratings/{name}.csv")))
    assert found["cronbach_alpha"] == pytest.approx(alpha, abs=5e-5)
    assert [number for number, subject in enumerate(found["subjects"]) if subject["rejected"]] == rejects


def test_the_public_ratings_give_their_published_means_and_biases(data, tmp_path):
    found = json.loads(
        command("study", "analyze", data / "ratings/nflx_public.csv", "--json", "--out", tmp_path).stdout
    )
    mos = [row["mos"] for row in found["stimuli"]]
    assert (mos[0], mos[10], fmean(mos)) == pytest.approx((4.884615, 2.076923, 3.544791), abs=1e-6)
    assert (
        len(table(tmp_path / "stimuli.csv")) == 79 and "Their votes are kept" in (tmp_path / "report.html").read_text()
    )
    screened = analyse(read_votes(str(data / "ratings/nflx_public_shuffled5.csv")), screen=True)
    assert fmean(row["mos"] for row in screened["stimuli"]) == pytest.approx(3.561181, abs=1e-6)
    assert pvariance([subject["bias"] for subject in screened["subjects"]]) == pytest.approx(0.089033, abs=1e-6)


FORMS = [
    "subject,stimulus,vote\na,x,5\nb,x,4\nc,x,2.5\na,y,1\nc,y,3\nb,y,NA\n",
    "Synthetic votes\n\nStimulus;a;b;c;MOS\nx;5;4;2,5;3,8\ny;1;;3;2\n",
    "Participant\tx\ty\na\t5\t1\nb\t4\t-\nc\t2.5\t3\n",
]


@pytest.mark.parametrize("text", FORMS)
def test_long_and_wide_tables_with_gaps_give_the_same(tmp_path, text):
    (path := tmp_path / "votes.csv").write_text(text, encoding="utf-16")
    found = analyse(read_votes(str(path)))
    low, high = stats.t.interval(0.95, 2, 23 / 6, stats.sem([5, 4, 2.5]))
    assert [(row["stimulus"], row["n"], row["mos"]) for row in found["stimuli"]] == [("x", 3, 23 / 6), ("y", 2, 2)]
    assert found["stimuli"][0]["ci95"] == pytest.approx((high - low) / 2)
    assert [subject["bias"] for subject in found["subjects"]] == pytest.approx([1 / 12, 1 / 6, -1 / 6])


def test_differences_are_from_each_subjects_own_vote_for_the_reference(tmp_path):
    rows = "a,s,clean,yes,5", "b,s,clean,yes,3", "a,s,lossy,no,3", "b,s,lossy,no,2", "c,s,lossy,no,1"
    (path := tmp_path / "votes.csv").write_text("\n".join(["subject,source,condition,reference,quality", *rows]))
    assert [(row["mqs"], row["dmos"]) for row in analyse(read_votes(str(path)))["conditions"]] == [(4, 5), (2, 3.5)]


def test_alpha_is_that_of_the_usual_formula():
    votes = np.random.RandomState(1).normal(size=(30, 8)) + np.arange(30)[:, None] / 10
    assert panel.cronbach_alpha(votes) == pytest.approx(8 / 7 * (1 - votes.var(axis=0).sum() / votes.sum(axis=1).var()))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\n1,2", "no header"),
        ("stimulus,a\nx,good", "votes.csv:2.*'good' under a"),
        ("stimulus,a\nx,1,2", "more cells"),
    ],
)
def test_a_table_that_cannot_be_read_is_refused_with_its_line(tmp_path, text, cause):
    (path := tmp_path / "votes.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_votes(str(path))
