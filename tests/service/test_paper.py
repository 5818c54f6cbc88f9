"""The analysis plan, and the tables and figures of a paper."""

import csv
import io

import pytest

import vlearn
from tests.harness.households import STUDY, Households
from vlearn.analysis.effects.preregistration import analysis_plan
from vlearn.reporting import paper
from vlearn.service import oversight, studies
from vlearn.service.access import COMMAND_LINE
from vlearn.service.transfer import import_file
from vlearn.study.plan import digest


def test_the_plan_states_each_analysis_and_its_digest():
    text = analysis_plan(STUDY).markdown()
    for part in (digest(STUDY), "ratio 1:2", "where clock.decision < 10", "clustered by household"):
        assert part in text
    assert text.count("## The analysis") == len(STUDY.analyses)
    assert "clock.decision &lt; 10" in analysis_plan(STUDY).html()
    assert digest(STUDY) in analysis_plan(STUDY.amended({"discount": 0.5})).markdown()
    assert digest(STUDY) not in analysis_plan(STUDY.amended({"effects": {"lags": 1}})).markdown()


def test_a_papers_tables_hold_the_trials_figures(service, monkeypatch):
    monkeypatch.setattr("vlearn.reporting.paper.figures.KINDS", ["pdf"])
    study = STUDY.amended({"analyses": {"any": None, "early": None, "leaving": None}})
    log = vlearn.play(study, Households(0.02), patients=48, decisions=12)
    studies.create(service, COMMAND_LINE, study)
    import_file(service, COMMAND_LINE, study.name, log.frame())
    board = oversight.report(service, COMMAND_LINE, study.name, closed=True)
    files = dict(paper.files(board))

    def rows(name):
        return list(csv.DictReader(io.StringIO(files[name].decode("utf-8-sig"))))

    withdrew = next(one for one in rows("flow.csv") if one[""] == "Withdrew")
    assert int(withdrew["app"]) == log.roster.withdrawn[log.roster.arm == 1].sum()
    patients, clusters, score = rows("baselines.csv")
    assert (patients["usual"], clusters["app"]) == ("16", "16")
    assert score["All"].startswith(f"{log.roster.baseline['score'].mean():.3g} (")
    (arms,) = vlearn.effects(study, log, analysis="score").arms
    last = rows("analysis-score.csv")[-1]
    assert (float(last["low"]), last["plan"]) == (pytest.approx(arms.low), digest(study))
    assert b"/FontFile2" in files["flow.pdf"] and "analysis-score.pdf" in files
    assert "not complete" in paper.cautions(board)[0] and b"not complete" in files["tables.html"]
