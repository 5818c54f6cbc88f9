"""Small versions of benchmarks/coverage.py."""

import numpy as np
import pytest
from scipy import stats

import vlearn
from benchmarks import coverage
from tests.analysis.logs import simple_log, simple_study
from vlearn.analysis.learn import learn
from vlearn.analysis.sample import Sample
from vlearn.analysis.valuing import CrossFitted, Logged, Valuer
from vlearn.analysis.valuing.policies import Given

SIZE = (25, 24)
PLAIN = {"basis": "linear", "value_penalty": 0}


@pytest.fixture(scope="module")
def truths():
    return coverage.Truths("toy", batches=4)


@pytest.mark.parametrize(
    ("part", "runs"), [(coverage.fixed, 40), (coverage.estimated, 40), (coverage.learned, 20)]
)
def test_intervals_cover_the_truth_and_are_not_wide(truths, part, runs):
    for line, (share, _, reach) in coverage.measure(part, "toy", truths, SIZE, runs).items():
        assert share >= 0.84, line
        assert reach < (5 if line == "always treat" else 3.5), line


def test_few_fits_claim_a_gain_where_there_is_none(truths):
    ((share, _, _),) = coverage.measure(coverage.null, "toy", truths, SIZE, 25).values()
    assert share <= 0.08


def test_an_unsteady_search_widens_the_interval_and_a_steady_one_does_not():
    def widening(effect):
        study = simple_study(estimator={"search": "maximize"})
        sample = Sample.of(study, simple_log(effect=effect))
        learned, valuer = learn(sample, cross_fit=True), Valuer(sample)
        crossed = CrossFitted(study, learned.policy, folds=learned.folds)
        held_out = crossed.probabilities(sample.whole())
        errors = [
            valuer([one, Logged()])[1].difference.value.standard_error
            for one in (crossed, Given(lambda _: held_out, "policy"))
        ]
        return errors[0] / errors[1]

    assert widening(effect=0) > 1.1
    assert 1 < widening(effect=2) < 1.02


def test_patients_who_differ_widen_the_interval_but_not_the_papers():
    data = simple_log()
    data["utility"] += np.random.default_rng(1).normal(0, 2, 30)[data["patient"]]
    means = data["utility"].reshape(30, 20).mean(axis=1)
    ours, papers = (
        vlearn.evaluate(simple_study(evaluation={"variance": variance}), data, "logged")
        for variance in ("clustered", "paper")
    )
    assert ours.standard_error == pytest.approx(means.std(ddof=1) / np.sqrt(30), rel=0.01)
    assert papers.standard_error == pytest.approx(data["utility"].std() / np.sqrt(600), rel=0.05)
    assert (ours.interval, papers.interval) == ("patients", "paper")


def test_the_papers_variance_is_its_formula():
    data = simple_log()
    study = simple_study(discount=0.9, evaluation={"variance": "paper"}, estimator=PLAIN)
    rows = np.flatnonzero(data["time"] < 19)
    basis = np.column_stack([np.ones(600), data["x"]])
    phi, weights, utility = basis[rows], 2 * data["action"][rows], data["utility"][rows]
    difference = phi - 0.9 * basis[rows + 1]
    w1 = (phi.T * weights) @ difference
    theta = np.linalg.solve(w1, (phi.T * weights) @ utility)
    w0 = (phi.T * (weights * (utility - difference @ theta)) ** 2) @ phi
    side = np.linalg.solve(w1.T, basis.mean(axis=0))
    found = vlearn.evaluate(study, data, "treat")
    assert found.estimate == pytest.approx(basis.mean(axis=0) @ theta, rel=1e-5)
    assert found.standard_error == pytest.approx(np.sqrt(side @ w0 @ side), rel=1e-5)


def test_at_discount_zero_it_is_the_t_interval_of_the_patients_means():
    data = simple_log()
    found = vlearn.evaluate(simple_study(), data, "logged")
    expected = stats.ttest_1samp(data["utility"].reshape(30, 20).mean(axis=1), 0)
    assert (found.low, found.high) == pytest.approx(expected.confidence_interval(), abs=5e-4)


def test_an_interval_is_as_wide_as_the_jackknife_over_patients_says():
    data, study = simple_log(), simple_study(discount=0.9, learning={"history": "none"})
    without = [
        vlearn.evaluate(study, {k: v[data["patient"] != one] for k, v in data.items()}, "logged")
        for one in range(30)
    ]
    jackknife = np.std([one.estimate for one in without]) * np.sqrt(29)
    assert vlearn.evaluate(study, data, "logged").standard_error == pytest.approx(jackknife, 0.15)
