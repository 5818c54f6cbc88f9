"""The sums over blocks, against the equations written out row by row."""

import numpy as np
import pytest
from scipy import optimize, stats

import vlearn
from tests.inference.trials import STUDY, counts, numeric
from vlearn.study.data import log


def by_the_book(data, ratio, corrected, q=0.5):
    """Moderator z and control x, with a numerical Jacobian and each patient's hat matrix."""
    data = {name: column[data["available"]] for name, column in data.items()}
    a, y = data["action"], data["utility"]
    f = np.c_[np.ones(len(y)), data["z"]]
    g = np.c_[f, data["x"]]
    x = np.c_[g, (a - q)[:, None] * f]
    weight = np.where(a, q, 1 - q) / data["probability"]

    def residual(theta):
        return y - (np.exp(g @ theta[:3] + a * (f @ theta[3:])) if ratio else x @ theta)

    def instruments(theta):
        return x.T * weight * (np.exp(-a * (f @ theta[3:])) if ratio else 1)

    def score(theta):
        return instruments(theta) @ residual(theta)

    def slope(function, theta):
        steps = 1e-5 * np.eye(5)
        return np.array([function(theta + h) - function(theta - h) for h in steps]).T / 2e-5

    theta = optimize.root(score, np.zeros(5), tol=1e-12).x
    bread, influences = np.linalg.inv(slope(score, theta)), []
    d, r, slopes = instruments(theta), residual(theta), slope(residual, theta)
    for patient in np.unique(data["patient"]):
        own = data["patient"] == patient
        hat = slopes[own] @ bread @ d[:, own] * corrected
        influences.append(bread @ d[:, own] @ np.linalg.solve(np.eye(own.sum()) - hat, r[own]))
    return theta[3:], (np.transpose(influences) @ influences)[3:, 3:]


@pytest.mark.parametrize(
    ("scale", "patients", "corrected"),
    [("difference", 50, True), ("difference", 51, False), ("ratio", 12, True), ("ratio", 51, True)],
)
def test_estimates_intervals_and_tests(scale, patients, corrected, monkeypatch):
    monkeypatch.setattr(log, "BLOCK_ROWS", 100)
    data = (counts if scale == "ratio" else numeric)(patients=patients, decisions=25)
    beta, covariance = by_the_book(data, scale == "ratio", corrected)
    result = vlearn.effects(STUDY, data, moderators=["z"], scale=scale, at={"z": 2})

    freedom = patients - 5
    for effect, weights in zip(result.effects + result.at, [[1, 0], [0, 1], [1, 2]], strict=True):
        estimate, error = beta @ weights, np.sqrt(weights @ covariance @ weights)
        low, high = stats.t.interval(0.95, freedom, estimate, error)
        p_value = 2 * stats.t.sf(abs(estimate / error), freedom)
        found = effect.estimate, effect.standard_error, effect.low, effect.high, effect.p_value
        assert found == pytest.approx((estimate, error, low, high, p_value), abs=1e-7)
        assert effect.degrees_of_freedom == freedom
    statistic = beta @ np.linalg.solve(covariance, beta) * freedom / (2 * (patients - 4))
    assert result.tests[0].p_value == pytest.approx(stats.f.sf(statistic, 2, freedom))


def test_the_numerator_is_a_constant_probability_and_else_a_half():
    fixed = numeric(chance=lambda x: 0.3)
    assert vlearn.effects(STUDY, fixed).tests[0].numerator == pytest.approx(0.3)
    assert vlearn.effects(STUDY, numeric()).tests[0].numerator == 0.5
    beta, _ = by_the_book(fixed, False, True, q=0.9)
    chosen = vlearn.effects(STUDY, fixed, moderators=["z"], numerator=0.9)
    assert [one.estimate for one in chosen.effects] == pytest.approx(beta)


@pytest.mark.parametrize(("scale", "trial"), [("difference", numeric), ("ratio", counts)])
def test_units_and_idle_controls_change_nothing(scale, trial):
    data = trial()
    plain = vlearn.effects(STUDY, data, moderators=["z"], scale=scale).effects[1]
    far = data | {"x": 1.7e9 + 1e3 * data["x"], "z": 2000 + data["z"] / 1e3}
    controls = ["x", "2 * x - 1", "0 * x + 0.1"]
    result = vlearn.effects(STUDY, far, moderators=["z"], controls=controls, scale=scale)
    assert result.effects[1].estimate == pytest.approx(1e3 * plain.estimate, rel=1e-5)
    assert result.effects[1].p_value == pytest.approx(plain.p_value, rel=1e-4)
    assert "other terms: 2 * x - 1, 0 * x + 0.1." in result.notes[0]
