"""Several analyses of one trial: pooled actions, a follow-up, withdrawal and clusters."""

import json

import numpy as np
import polars as pl
import pytest
from scipy import stats
from typer.testing import CliRunner

import vlearn
from tests.harness.households import EARLY, POOLED, SCORE, STUDY, Households
from tests.inference.trials import near
from vlearn.cli.main import app
from vlearn.errors import InvalidInput
from vlearn.inference.survival import log_hazard_ratio

LOG = vlearn.play(STUDY, Households(), patients=900, decisions=30)
SMALL = vlearn.play(STUDY, Households(0.02, 3), patients=90, decisions=20)


def test_pooled_actions_count_in_their_starting_shares_where_asked():
    (early,) = vlearn.effects(STUDY, LOG, analysis="early").marginal
    assert early.action == "standard or new" and near(early, POOLED + EARLY)
    assert near(vlearn.effects(STUDY, LOG, analysis="any").marginal[0], POOLED + EARLY / 3)
    rows = SMALL.frame().with_columns(pl.col("action").replace("new", "standard"))
    rows = rows.with_columns(
        probability=pl.when(pl.col("action") == "standard").then(0.6).otherwise("probability")
    )
    merged = vlearn.effects(STUDY, rows).marginal[0]
    pooled = vlearn.effects(STUDY, SMALL, analysis="any").marginal[0]
    assert (pooled.estimate, pooled.low) == pytest.approx((merged.estimate, merged.low))


def test_a_followup_is_compared_between_arms_and_as_the_effect_of_earlier_actions():
    result = vlearn.effects(STUDY, LOG, analysis="score")
    assert near(result.marginal[0], SCORE) and not result.warnings
    (arms,) = result.arms
    assert near(arms, SCORE * 0.6 * 30) and "Adjusted for score" in result.arm_method
    unadjusted = vlearn.effects(STUDY, LOG, analysis="score", controls=[]).arms[0]
    assert unadjusted.standard_error > 1.5 * arms.standard_error
    assert "lowers score at follow-up" in result.arms_answer.headline


def test_withdrawal_is_compared_by_its_risk_and_its_hazard():
    log = vlearn.play(STUDY, Households(0.01, 3), patients=3000, decisions=20)
    result = vlearn.effects(STUDY, log, analysis="leaving")
    assert near(result.marginal[0], np.log(3)) and near(result.arms[0], np.log(0.4 + 0.6 * 3))
    assert result.answer.tone == "bad" and result.scale == "ratio"


def test_the_hazard_ratio_of_a_published_trial():
    """Freireich et al. (1963): 6-MP against placebo gives 1.509 (0.410) with Breslow's ties."""
    drug = [
        6,
        6,
        6,
        -6,
        7,
        -9,
        10,
        -10,
        -11,
        13,
        16,
        -17,
        -19,
        -20,
        22,
        23,
        -25,
        -32,
        -32,
        -34,
        -35,
    ]
    placebo = [1, 1, 2, 2, 3, 4, 4, 5, 5, 8, 8, 8, 8, 11, 11, 12, 12, 15, 17, 22, 23]
    weeks = np.array(drug + placebo, dtype=float)
    found = log_hazard_ratio(np.abs(weeks), weeks > 0, np.arange(42) >= 21, np.arange(42))
    assert (found.estimate, found.standard_error) == pytest.approx((1.509, 0.410), abs=1e-3)


def test_a_cluster_shares_an_arm_and_counts_as_one_in_every_interval(monkeypatch):
    assert (LOG.arm.reshape(450, 60) == LOG.arm[::60, None]).all()
    result = vlearn.effects(STUDY, LOG, analysis="any")
    means, arm = LOG.outcome["utility"].reshape(450, 60).mean(axis=1), LOG.arm[::60]
    expected = stats.ttest_ind(means[arm == 1], means[arm == 0], equal_var=False)
    (arms,) = result.arms
    assert arms.estimate / arms.standard_error == pytest.approx(expected.statistic, rel=0.01)
    assert result.tests[0].patients == (arm == 1).sum()
    as_one = LOG.frame().with_columns(
        patient="household", time=pl.int_range(pl.len()).over("household")
    )
    plain = STUDY.amended(
        {"cluster": None, "baseline": {"score": None}, "followup": None, "analyses": None}
    )
    ours, theirs = (vlearn.evaluate(*one, "new") for one in ((STUDY, LOG), (plain, as_one)))
    assert ours.standard_error == pytest.approx(theirs.standard_error, rel=0.02)


def test_redcaps_long_export_gives_baseline_decisions_and_followup(tmp_path):
    rows, expected = SMALL.frame(), vlearn.effects(STUDY, SMALL, analysis="score")
    once = rows.unique("patient", maintain_order=True)
    parts = {
        "baseline_arm_1": once.select("patient", "arm", "household", "score"),
        "diary_arm_1": rows.select("patient", "time", "x", "action", "probability", "utility"),
        "week_8_arm_1": once.select("patient", score="followup.score"),
    }
    events = [one.with_columns(redcap_event_name=pl.lit(name)) for name, one in parts.items()]
    pl.concat(events, how="diagonal").write_csv(file := tmp_path / "redcap.csv")
    found = vlearn.effects(STUDY, file, analysis="score")
    assert (found.arms, found.effects) == (expected.arms, expected.effects)
    events.insert(
        2, once.select("patient", score=pl.lit(3.0), redcap_event_name=pl.lit("week_4_arm_1"))
    )
    pl.concat(events, how="diagonal").write_csv(file)
    with pytest.raises(InvalidInput, match="baseline, week_4, week_8; set redcap_events"):
        vlearn.effects(STUDY, file, analysis="score")
    named = {"redcap_events": {"baseline": "baseline_arm_1", "followup": "week_8"}}
    assert (
        vlearn.effects(STUDY.amended({"columns": named}), file, analysis="score").arms == found.arms
    )


def test_the_command_runs_one_analysis_or_all(tmp_path):
    SMALL.save(data := tmp_path / "log.csv")
    (study := tmp_path / "study.json").write_text(STUDY.model_dump_json(exclude_none=True))

    def run(*options):
        return CliRunner().invoke(app, ["effects", str(study), str(data), *options]).stdout

    everything = json.loads(run("--json", "--out", str(tmp_path / "all.html")))["analyses"]
    assert list(everything) == ["effects", *STUDY.analyses]
    assert json.loads(run("--analysis", "score", "--json")) == everything["score"]
    assert (
        "== leaving ==" in run() and "The analysis “early”" in (tmp_path / "all.html").read_text()
    )
    assert everything["score"]["plan_digest"] and "of plan" not in run("--where", "x > 0")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"analyses": {"any": {"contrast": ["none"]}}}, "analyses.any.contrast: is compared with"),
        ({"analyses": {"any": {"contrast": ["neww"]}}}, "did you mean 'new'"),
        ({"analyses": {"any": {"where": "outcome.utility > 0"}}}, "analyses.any.where: unknown"),
        ({"analyses": {"any": {"within": "2d"}}}, 'goes with outcome = "withdrawn"'),
        ({"analyses": {"score": {"lags": 1}}}, "comes once for each patient"),
        ({"analyses": {"../up": {}}}, "is not a usable name"),
        ({"cluster": "x"}, "cluster: 'x' is not a baseline variable"),
    ],
)
def test_a_faulty_analysis_is_refused(changes, message):
    with pytest.raises(InvalidInput, match=message):
        STUDY.amended(changes)
