from dataclasses import replace

import numpy as np
import pytest

from vlearn.analysis import personalize as module
from vlearn.analysis.fit import learn_from
from vlearn.analysis.personalize import Version, personalize
from vlearn.analysis.promotion import stamped
from vlearn.analysis.refit import refit
from vlearn.analysis.sample import Sample
from vlearn.analysis.serving import serve
from vlearn.simulation.rollout import collect
from vlearn.simulation.worlds import WORLDS

WORLD = WORLDS["toy-opposite"]
LOG = collect(WORLD(), 24, 48, np.random.default_rng(0))
VARIANTS = pytest.mark.parametrize("variant", ["shrunk", "own"])


@pytest.fixture
def large(monkeypatch):
    """As in a large study, only a few patients stand for the cohort."""
    monkeypatch.setattr(module, "COHORT_ROWS", 0)
    monkeypatch.setattr(module, "COHORT_PATIENTS", 4)


def study_of(variant="shrunk"):
    return WORLD.study.amended({"learning": {"personal": variant}})


def fitted(study, log, serving=None, seen=None):
    """A version, without the valuation of a whole refit. `seen` collects the patients fitted."""

    def counting(work, tasks):
        for task in tasks if seen is not None else ():
            seen.append(len(task.real if hasattr(task, "real") else task.weight))
        return map(work, tasks)

    sample = Sample.of(study, log)
    policy = stamped(learn_from(sample).policy, log)
    return Version(policy, personalize(sample, policy, serving, counting))


def coefficients(version):
    return np.array([one.coefficients for one in version.personal.values()])


def logits(policy, beta):
    return policy.design({"s1": np.array([-1.0, 0, 1]), "s2": np.array([1.0, 0, 0.5])}) @ beta


@VARIANTS
def test_opposite_responders_get_opposite_offers(variant):
    study = study_of(variant)
    version = refit(study, LOG, None).version
    state = {"s1": np.full(24, 1.5), "s2": np.zeros(24)}
    personal = [version.personal[name] for name in LOG.patients]
    served = serve(study, version.policy, state, np.ones((24, 2), dtype=bool), personal)
    right = (served.personal[:, 1] > 0.5) == [True, False] * 12
    assert right.sum() >= {"shrunk": 24, "own": 21}[variant]


def test_a_patient_who_prefers_a_third_action_gets_it():
    rng = np.random.default_rng(0)
    study = WORLD.study.amended({"actions": ["none", "a", "b"], "randomization": None})
    action = rng.integers(3, size=len(LOG))
    utility = 2.0 * (action == LOG.patient % 3) + rng.standard_normal(len(LOG))
    log = replace(
        LOG,
        action=action,
        probability=np.full(len(LOG), 1 / 3),
        allowed=np.ones((len(LOG), 3), dtype=bool),
        outcome={"utility": utility},
    )
    intercepts = np.pad(coefficients(fitted(study, log))[:, 0], ((0, 0), (1, 0)))
    assert intercepts.argmax(axis=1).tolist() == [0, 1, 2] * 8


def test_epsilon_counts_only_the_fits_with_new_decisions_of_that_patient():
    study, version, counts = study_of(), None, []
    for first, second in [(12, 0), (12, 3), (15, 6), (18, 6), (18, 6), (40, 12)]:
        lengths = np.r_[first, second, np.full(22, 12)]
        version = fitted(study, LOG.take(LOG.time < lengths[LOG.patient]), version)
        mine = [version.personal.get(name) for name in LOG.patients[:2]]
        counts.append([one and one.fits for one in mine])
    assert counts == [[1, None], [1, None], [1, 1], [2, 1], [2, 1], [3, 2]]


@VARIANTS
def test_units_change_nothing(variant):
    other = replace(
        LOG,
        state={**LOG.state, "s1": 1000 * LOG.state["s1"] - 5},
        outcome={"utility": LOG.outcome["utility"] / 50 + 7},
    )
    one, two = (coefficients(fitted(study_of(variant), log)) for log in (LOG, other))
    np.testing.assert_allclose(one, two, atol=1e-4)


@VARIANTS
def test_only_patients_with_news_are_fitted_again(variant, large):
    study, seen = study_of(variant), []
    before = fitted(study, LOG.take((LOG.time < 30) | (LOG.patient >= 6)))
    corrected = LOG.outcome["utility"] + ((LOG.patient == 6) & (LOG.time == 3))
    after = fitted(study, replace(LOG, outcome={"utility": corrected}), before, seen)
    assert 7 <= sum(seen) <= 7 + 4 * (variant == "shrunk")
    assert after.policy.features != before.policy.features

    def standing(version):
        common = np.array(version.policy.coefficients) * (variant == "shrunk")
        return logits(version.policy, coefficients(version) - common)

    kept = np.isclose(standing(after), standing(before), rtol=1e-9).all(axis=(1, 2))
    assert not kept[:7].any()
    assert kept.sum() == 24 - sum(seen)


@VARIANTS
@pytest.mark.parametrize("change", ["exclusion", "amendment"])
def test_an_exclusion_or_an_amendment_leaves_no_trace_of_before(variant, change, large):
    study, log = study_of(variant), LOG
    before = fitted(study, log)
    if change == "exclusion":
        log = log.take(log.patient != 3)
    else:
        study = study.amended({"discount": 0.5})
    np.testing.assert_array_equal(
        coefficients(fitted(study, log, before)), coefficients(fitted(study, log))
    )


def test_the_papers_variant_keeps_the_first_universal_policy():
    study = study_of("own")
    first = refit(study, LOG.take(LOG.time < 12), None)
    later = refit(study, LOG, first.version)
    assert later.promote
    assert later.version.policy.coefficients == first.version.policy.coefficients
    assert {one.fits for one in later.version.personal.values()} == {2}


def test_personalizing_can_be_turned_off():
    study = WORLD.study.amended({"learning": {"personalize": False}})
    assert refit(study, LOG, None).version.personal == {}
