"""A study's [prior], and the weight of a pilot."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import vlearn
from tests.learning.test_known_truths import columns, draws, study_of
from vlearn.analysis.policies.serving import serve
from vlearn.errors import InvalidInput
from vlearn.study.data.states import to_inputs
from vlearn.tables import read_log


def offered(study, **states):
    inputs = to_inputs(study, states)
    return serve(study, None, inputs, np.ones((len(states["x"]), len(study.actions)), bool))


def test_before_any_fit_an_action_is_served_with_the_priors_chance_that_it_helps():
    study = study_of(prior={"one": {"mean": 50, "sd": 100}, "one:x": {"mean": 2, "sd": 0.01}})
    x = np.array([-100, -25, 0, 40])
    served = offered(study, x=x).probabilities
    np.testing.assert_allclose(served[:, 1], norm.cdf((50 + 2 * x) / 100), atol=0.01)


def test_the_prior_waits_for_the_warm_up_and_keeps_the_dose_limit():
    study = study_of(prior={"one": {"mean": 9, "sd": 1}}, randomization={"warm_up": 3})
    history = {"clock.decision": [2, 3, 50], "recent.dose_10": [0.1, 0.1, 0.9]}
    served = offered(study, x=[0, 0, 0], **history).probabilities
    np.testing.assert_allclose(served[:, 1], [0.5, 0.95, 0.05], atol=1e-4)


def test_fixed_randomization_in_a_rehearsal_owes_nothing_to_the_prior():
    study = vlearn.play(None, "toy").study.amended({"prior": {"treat": {"mean": 9, "sd": 1}}})
    assert set(vlearn.play(study, "toy").probability) == {0.5}


@pytest.mark.parametrize("sign", [1, -1])
def test_a_prior_decides_a_small_log_and_a_large_one_overrules_it(sign):
    study, shares = study_of(prior={"one": {"mean": 300 * sign, "sd": 100}}), []
    for patients, decisions in ((4, 5), (40, 100)):
        action, x, noise = draws(patients, decisions)
        log = columns(action, 1000 * noise - 200 * sign * action, x=x)
        shares.append(vlearn.fit(study, log).summary.probabilities["one" if sign > 0 else "none"])
    assert shares[0] > 0.75 > 0.1 > shares[1]


def test_a_modifier_is_for_one_unit_and_the_main_effect_is_where_it_is_0():
    action, x, noise = draws(10, 10)
    sure = {"one": {"mean": -120, "sd": 0.01}, "one:x": {"mean": 2, "sd": 0.001}}
    log = columns(action, (2 * (50 + 10 * x) - 120) * action + 30 * noise, x=50 + 10 * x)
    policy = vlearn.fit(study_of(prior=sure), log).policy
    assert policy.probabilities({"x": [58, 62]}).argmax(axis=1).tolist() == [0, 1]


def test_a_prior_for_a_part_covers_each_combination_that_has_it():
    study = study_of().amended({"actions": {"combine": ["a", "b"]}})
    served = offered(study.amended({"prior": {"b": {"mean": 1, "sd": 1}}}), x=[0]).probabilities[0]
    assert served[0] == served[1] < served[2] == served[3]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"prior": {"once": {"mean": 1, "sd": 1}}}, "did you mean 'one'"),
        ({"prior": {"none": {"mean": 1, "sd": 1}}}, "measured against 'none'"),
        ({"prior": {"one:y": {"mean": 1, "sd": 1}}}, "'y' is not a numeric variable"),
        ({"prior": {"one:": {"mean": 1, "sd": 1}}}, "'' is not a numeric variable"),
        ({"prior": {"one": {"mean": 1, "sd": 0}}}, "prior.one.sd"),
        (
            {"prior": {"one": {"mean": 1, "sd": 1}}, "estimator": {"search": "ggq"}},
            "default search",
        ),
    ],
)
def test_a_prior_that_cannot_be_used_is_refused(changes, message):
    with pytest.raises(InvalidInput, match=message):
        study_of(**changes)


@pytest.mark.parametrize(("weight", "treats"), [(1, True), (0.05, False), (0, False)])
def test_a_pilot_counts_for_its_weight(weight, treats):
    action, x, noise = draws(40, 50)
    effect = np.where(np.arange(40)[:, None] < 30, 0.5, -0.5)
    study = study_of(learning={"pilot_weight": weight})
    log = read_log(study, columns(action, effect * action + noise, x=x))
    log = replace(log, pilot=np.array(log.patients, dtype=int)[log.patient] < 30)
    assert (vlearn.fit(study, log).summary.probabilities["one"] > 0.5) == treats
