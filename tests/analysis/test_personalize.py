from dataclasses import replace

import numpy as np
import pytest

from vlearn.analysis.fitting.personalize import Version, personalize
from vlearn.analysis.fitting.refit import refit
from vlearn.analysis.learn import bayes, learn
from vlearn.analysis.policies.serving import serve
from vlearn.analysis.sample import Sample
from vlearn.simulation.rollout import collect
from vlearn.simulation.worlds import WORLDS
from vlearn.study.data.states import to_inputs

WORLD = WORLDS["toy-opposite"]
LOG = collect(WORLD(), 24, 48, np.random.default_rng(0))
VARIANTS = pytest.mark.parametrize("variant", ["shrunk", "own"])


def study_of(variant="shrunk"):
    return WORLD.study.amended({"learning": {"personal": variant}})


def fitted(study, log, serving=None):
    """A version, without the valuation of a whole refit."""
    sample = Sample.of(study, log)
    learned = learn(sample)
    return Version(learned.policy, personalize(sample, learned, serving))


def coefficients(version):
    return np.array([one.coefficients for one in version.personal.values()])


@VARIANTS
def test_opposite_responders_get_opposite_offers(variant):
    study = study_of(variant)
    version = refit(study, LOG, None).version
    state = to_inputs(study, {"s1": np.full(24, 1.5), "s2": np.zeros(24)}, version.policy.typical)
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


def test_a_few_patients_can_stand_for_a_large_cohort(monkeypatch):
    everyone = coefficients(fitted(study_of(), LOG))
    monkeypatch.setattr(bayes, "COHORT", 16)
    some = coefficients(fitted(study_of(), LOG))
    assert np.corrcoef(everyone[:, 1, 0], some[:, 1, 0])[0, 1] > 0.95


@VARIANTS
@pytest.mark.parametrize("change", ["exclusion", "amendment"])
def test_an_exclusion_or_an_amendment_leaves_no_trace_of_before(variant, change):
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
