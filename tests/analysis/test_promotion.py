from dataclasses import replace

import numpy as np
import pytest

from vlearn.analysis.fitting.promotion import judge
from vlearn.analysis.fitting.refit import Version, is_due, refit
from vlearn.analysis.fitting.summarize import summarize
from vlearn.analysis.learn import learn
from vlearn.analysis.policies.provenance import stamped
from vlearn.analysis.results.summary import Diagnostic
from vlearn.analysis.sample import Sample
from vlearn.analysis.valuing import Valuer
from vlearn.simulation.rollout import collect
from vlearn.simulation.worlds import WORLDS
from vlearn.study import Log, Study

TOY = WORLDS["toy"].study.amended({"learning": {"personalize": False}})
LOG = collect(WORLDS["toy"](), 25, 36, np.random.default_rng(0))
EARLY = LOG.take(LOG.time < 24)
# So heavy a penalty keeps the policy at the starting probabilities.
TIMID = TOY.amended({"estimator": {"search": "maximize", "policy_penalty": 1000}})


@pytest.fixture(scope="module")
def good():
    return refit(TOY, EARLY, None).version


def test_a_better_fit_is_promoted():
    first = refit(TIMID, EARLY, None)
    second = refit(TOY, LOG, first.version)
    assert (first.promote, second.promote) == (True, True)
    assert "not shown worse than the serving policy" in second.reason


def test_a_worse_fit_is_kept_out_with_its_reason(good):
    candidate = refit(TIMID, LOG, good)
    assert not candidate.promote
    assert "worse than the serving policy: its gain per decision is -" in candidate.reason


def judged(learned_from):
    """The valuer, the policy and the summary, for a policy that was learned from another log."""
    valuer, learned = (
        Valuer(Sample.of(TOY, LOG)),
        learn(Sample.of(TOY, learned_from), cross_fit=True),
    )
    return valuer, learned.policy, summarize(valuer, learned)[0]


def test_a_first_fit_must_not_be_worse_than_the_starting_probabilities_however_wide_its_interval():
    valuer, harmful, summary = judged(replace(LOG, outcome={"utility": -LOG.outcome["utility"]}))
    wide = summary.start.difference.model_copy(update={"low": -1e6, "high": 1e6})
    noisy = summary.model_copy(
        update={"start": summary.start.model_copy(update={"difference": wide})}
    )
    for one in (summary, noisy):
        promote, reason = judge(valuer, harmful, one, None)
        assert not promote
        assert "worse than the starting probabilities" in reason


def test_a_failed_diagnostic_blocks_even_a_better_fit():
    valuer, policy, summary = judged(LOG)
    error = Diagnostic(code="small_sample", severity="error", message="Too small.")
    assert judge(valuer, policy, summary, None)[0]
    failed = summary.model_copy(update={"diagnostics": (error,)})
    assert judge(valuer, policy, failed, None) == (False, "Too small.")


def test_a_policy_with_an_excluded_patients_trace_has_no_claim_to_stay(good):
    assert refit(TIMID, LOG.take(LOG.patient != 3), good).promote


def test_a_serving_policy_gains_nothing_from_having_seen_the_rows():
    # Thirty useless states and a light penalty: in sample, the fit looks far better than it is.
    rng, names = np.random.default_rng(0), [f"x{n}" for n in range(30)]
    study = Study.parse(
        {
            "name": "noise",
            "actions": ["none", "treat"],
            "discount": 0,
            "state": {name: {} for name in names},
            "estimator": {"search": "maximize", "basis": "linear", "policy_penalty": 1e-3},
            "learning": {"personalize": False},
        }
    )
    log = Log.build(
        study,
        patients=[f"p{n}" for n in range(40)],
        patient=np.arange(400) // 10,
        time=np.arange(400) % 10,
        state={name: rng.standard_normal(400) for name in names},
        action=rng.integers(2, size=400),
        probability=0.5,
        outcome={"utility": rng.standard_normal(400)},
    )
    sample = Sample.of(study, log)
    serving = stamped(learn(sample).policy, sample)
    again = refit(study, log, Version(serving, {}))
    assert again.summary.serving.difference.high < 0
    assert again.promote


@pytest.mark.parametrize(
    ("decisions", "patients", "first", "due"),
    [(119, 10, True, False), (120, 10, True, True), (60, 10, False, True), (0, 0, False, False)],
)
def test_a_fit_is_due_by_decisions_for_each_patient(decisions, patients, first, due):
    assert is_due(TOY, decisions, patients, first) == due
