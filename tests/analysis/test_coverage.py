"""Small versions of benchmarks/coverage.py."""

import numpy as np
import pytest

import vlearn
from benchmarks import coverage
from tests.analysis.logs import simple_log, simple_study
from vlearn.analysis.sample import Sample
from vlearn.analysis.valuing import Valuer, cross_fitted

SIZE = (25, 24)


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
        valuer, held_out = Valuer(sample), cross_fitted(sample)
        errors = [
            valuer.value(valuer.policy(one), valuer.logged()).standard_error
            for one in (held_out, held_out.probabilities)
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
