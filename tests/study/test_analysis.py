import json
from statistics import fmean, pvariance

import numpy as np
import pytest
from scipy import stats

from testbed.errors import InputError
from testbed.quality import panel
from testbed.study.analysis import analyse
from testbed.study.report import findings_of
from testbed.study.vote_layout import Hints
from testbed.study.votes import read_votes
from tests.support import command, table


@pytest.mark.parametrize(
    ("name", "alpha", "rejects"),
    [
        ("nflx_public", 0.9893, []),
        ("nflx_public_shuffled5", 0.9659, [1]),
        ("nflx_public_last4outliers", 0.9790, [26, 29]),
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
    assert len(table(tmp_path / "stimuli.csv")) == 79
    assert "rejects no subject" in (tmp_path / "report.html").read_text()
    screened = analyse(read_votes(str(shuffled := data / "ratings/nflx_public_shuffled5.csv")), screen=True)
    kept = np.delete(np.loadtxt(shuffled, delimiter=",", skiprows=1, usecols=range(2, 28)), 1, axis=1)
    assert [row["mos"] for row in screened["stimuli"]] == pytest.approx(kept.mean(axis=1))
    assert {"1975 votes on 79 stimuli, from 25 subjects, on a scale of 1–5."} < set(findings_of(screened))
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


@pytest.mark.parametrize(("top", "given"), [(5, None), (100, None), (9, "1-9"), (6, "1-6"), (20, "0..20")])
def test_the_reference_gets_the_top_of_the_scale(tmp_path, top, given):
    rows = f"a,s,x,yes,{top}", f"b,s,x,yes,{top - 1}", f"a,s,y,no,{top - 2}", f"b,s,y,no,{top - 3}"
    (path := tmp_path / "votes.csv").write_text("\n".join(["subject,source,condition,reference,quality", *rows]))
    found = analyse(read_votes(str(path), hints=Hints(scale=given)))
    assert [row["dmos"] for row in found["conditions"]] == [top, top - 2]


def test_a_unanimous_stimulus_changes_no_verdict_and_a_wild_subject_is_still_rejected():
    random = np.random.RandomState(2)
    for _ in range(20):
        votes = np.rint(random.uniform(1.5, 4.5, (15, 1)) + random.normal(0, 0.6, (15, 24))).clip(1, 5)
        assert (panel.rejected(np.vstack([votes, np.full(24, 5.0)])) == panel.rejected(votes)).all()
    votes = np.tile([2.0] * 4 + [3.0] * 15 + [4.0] * 4 + [5.0], (4, 1))
    votes[::2, -1] = 1
    assert list(np.flatnonzero(panel.rejected(votes))) == [23]


@pytest.mark.parametrize(("each", "bias"), [(10, 0), (10, 0.6), (2, 0), (100, 0.6)])
def test_alpha_is_the_share_of_the_means_that_is_true_however_sparse_the_design(each, bias):
    random, found = np.random.RandomState(3), []
    for _ in range(10):
        votes = random.normal(3, 0.4, (100, 1)) + random.normal(0, bias, 200) + random.normal(0, 1, (100, 200))
        for subject in range(200):
            votes[random.permutation(100)[each:], subject] = np.nan
        votes = votes[(rated := (~np.isnan(votes)).sum(axis=1)) > 0]
        noise = np.mean((1 + bias**2 * (1 - rated[rated > 0] / 200)) / rated[rated > 0])
        found.append(panel.cronbach_alpha(votes) - 0.16 / (0.16 + noise))
    assert abs(fmean(found)) < (0.03 if each > 2 else 0.08)


def test_a_model_is_set_against_votes_on_their_scale_and_ranked_only_among_equals(tmp_path):
    rows = "a,w,0,1,1", "a,x,50,3,2", "a,y,100,5,3", "a,z,75,4,"
    (path := tmp_path / "votes.csv").write_text("\n".join(["subject,stimulus,vote,model_all,model_some", *rows]))
    found = analyse(read_votes(str(path)))
    assert found["models"][0]["rmse"] == 0
    assert findings_of(found)[1:] == [
        "BT.500 screening cannot reject anyone, since no stimulus has 6 subjects.",
        "The model `all` has Pearson 1.00 over 4 stimuli.",
    ]


def test_alpha_is_that_of_the_usual_formula():
    votes = np.random.RandomState(1).normal(size=(30, 8)) + np.arange(30)[:, None] / 10
    assert panel.cronbach_alpha(votes) == pytest.approx(8 / 7 * (1 - votes.var(axis=0).sum() / votes.sum(axis=1).var()))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\n1,2", "--rows"),
        ("stimulus,a\nx,fine\ny,4", "votes.csv:2.*'fine' under `a`"),
        ("stimulus,a,b\nx,1,2,3", "more cells"),
    ],
)
def test_a_table_that_cannot_be_read_is_refused_with_its_line(tmp_path, text, cause):
    (path := tmp_path / "votes.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_votes(str(path))
