import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from vlearn.analysis.policies.policy import Personal, Policy
from vlearn.analysis.policies.serving import draw, serve, uniform
from vlearn.errors import InvalidInput
from vlearn.learning.scaling import Scaling
from vlearn.study import Study
from vlearn.study.protocol.rules import allowed_by, condition_bars

UNSCALED = Scaling(*np.array([[-9.0], [9.0], [0.0], [1.0]]))


def study_with(actions=2, **settings):
    names = [f"a{n}" for n in range(actions)]
    return Study.parse({"name": "s", "actions": names, "state": {"x": {}}} | settings)


def test_the_mixture_is_floored_once(tmp_path):
    study = study_with(randomization={"floor": 0.1})
    Policy.of(study, study.start, UNSCALED, np.array([[0.0], [1.0]])).save(tmp_path / "p.json")
    policy = Policy.load(tmp_path / "p.json")
    own = Personal(coefficients=[[0], [-2]], fits=2, decisions=18)
    served = serve(study, policy, {"x": np.ones(2)}, np.ones((2, 2), bool), [own, None])
    mixed = 0.25 * expit(1) + 0.75 * expit(-2)
    np.testing.assert_allclose(served.probabilities[:, 1], 0.1 + 0.8 * np.array([mixed, expit(1)]))
    np.testing.assert_allclose(policy.probabilities({"x": [1]}), served.probabilities[1:])
    with pytest.raises(InvalidInput, match=r"state\.x: is missing"):
        policy.probabilities({"y": [1]})


@given(
    thresholds=st.lists(st.floats(-3, 3), min_size=1, max_size=7),
    room=st.floats(0, 1),
    epsilon=st.floats(0, 1),
    x=st.floats(allow_nan=False, allow_infinity=False),
    size=st.sampled_from([0.0, 1.0, 1e3]),
    seed=st.integers(0, 1000),
    chance=st.floats(0, 1, exclude_max=True),
)
def test_probabilities_obey_any_rules_floor_and_epsilon(
    thresholds, room, epsilon, x, size, seed, chance
):
    actions = len(thresholds) + 1
    floor = room / actions
    study = study_with(
        actions,
        rules={f"a{n + 1}": {"when": f"x > {edge}"} for n, edge in enumerate(thresholds)},
        randomization={"floor": floor},
        learning={"epsilon": {"start": epsilon, "min": 0}},
    )
    beta = size * np.random.default_rng(seed).normal(size=(2, 2, actions - 1))
    policy = Policy.of(study, study.start, UNSCALED, beta[0])
    own = Personal(coefficients=beta[1].tolist(), fits=1, decisions=12)
    inputs = {"x": np.array([x])}
    allowed = allowed_by(condition_bars(study, inputs), 1, actions)
    [probabilities] = serve(study, policy, inputs, allowed, [own]).probabilities

    expected = np.array([True] + [x > edge for edge in thresholds])
    assert probabilities.sum() == pytest.approx(1, abs=1e-12)
    assert (probabilities[~expected] == 0).all()
    assert (probabilities[expected] >= floor).all()
    action = draw(probabilities[None], np.array([chance]))[0]
    assert probabilities[action] > 0
    assert -1e-12 <= chance - probabilities[:action].sum() <= probabilities[action] + 1e-12


def test_a_million_draws_agree_with_their_probabilities():
    probabilities, draws = np.array([0.5, 0.0, 0.001, 0.499]), 1_000_000
    slices = probabilities.tolist()
    chances = np.array([uniform(b"secret", f"p{n % 100}", str(n)) for n in range(draws)])
    actions = draw(np.tile(slices, (draws, 1)), chances)
    error = np.bincount(actions) / draws - probabilities
    assert (abs(error) <= 4 * np.sqrt(probabilities * (1 - probabilities) / draws)).all()


def test_the_draw_tells_patient_from_key():
    assert uniform(b"secret", "p1", "23") != uniform(b"secret", "p12", "3")
