"""Results of MRTAnalysis 0.3.1, MRTSampleSize 0.3.0 and MRTSampleSizeBinary, as R gives them."""

from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq

import vlearn
from vlearn.inference.power import FTest, binary_noncentrality

MIMIC = {
    "state": {"logstep_pre30min": {}, "logstep_30min_lag1": {}, "is_at_home_or_work": {}},
    "columns": {"time": "decision_point", "action": "intervention", "utility": "logstep_30min"},
}
BINARY = {
    "state": {"time_var1": {}, "time_var2": {}},
    "columns": {"time": "time", "action": "A", "utility": "Y"},
}
SHARED = {"patient": "userid", "available": "avail", "treatment_probability": "rand_prob"}


@pytest.mark.parametrize(
    ("file", "settings", "options", "expected", "freedom"),
    [
        ("mimicHeartSteps", MIMIC, {"controls": "logstep_pre30min"}, [(0.1574444, 0.0622207)], 34),
        (
            "mimicHeartSteps",
            MIMIC,
            {"moderators": "is_at_home_or_work", "numerator": 0.5},
            [(0.1092418, 0.0676748), (0.1347948, 0.1475088)],
            31,
        ),
        ("binary", BINARY, {"scale": "ratio"}, [(0.3405626, 0.0500193)], 96),
        (
            "binary",
            BINARY,
            {"scale": "ratio", "moderators": "time_var1"},
            [(0.0811450, 0.1316436), (0.4293133, 0.1905454)],
            95,
        ),
    ],
)
def test_the_examples_of_mrtanalysis(shared, file, settings, options, expected, freedom):
    columns = SHARED | settings["columns"]
    study = vlearn.Study.parse(settings | {"name": "r", "actions": ["0", "1"], "columns": columns})
    found = vlearn.effects(study, shared / "mrtanalysis" / f"data_{file}.csv", **options).effects
    np.testing.assert_allclose(
        [(one.estimate, one.standard_error) for one in found], expected, rtol=0, atol=1e-7
    )
    assert {one.degrees_of_freedom for one in found} == {freedom}


def test_heartsteps(shared):
    study = Path(__file__).parents[2] / "examples" / "heartsteps.toml"
    data = shared / "heartsteps" / "HS1_cleaned.csv"
    (effect,) = vlearn.effects(study, data, controls=["steps_before"]).effects
    assert (round(effect.estimate, 4), round(effect.standard_error, 4)) == (0.1312, 0.0674)
    assert effect.degrees_of_freedom == 34


@pytest.mark.parametrize(("availability", "patients"), [(0.7, [32, 47, 79]), (0.5, [42, 64, 109])])
def test_the_sample_sizes_of_heartsteps(availability, patients):
    design = {"days": 42, "per_day": 5, "probability": 0.4, "availability": availability}
    assert patients == [
        vlearn.sample_size(**design, effect=effect, shape="quadratic", peak_day=29).patients
        for effect in (0.1, 0.08, 0.06)
    ]


def test_the_sample_size_of_a_constant_effect():
    size = vlearn.sample_size(days=30, per_day=2, probability=0.5, availability=0.8, effect=0.12)
    assert size.patients == 48


def test_the_sample_size_of_a_binary_outcome():
    t = np.arange(1, 11)
    effect, untreated = 0.15 - 0.01 * t, np.exp(-0.2 - 0.1 * t)
    noncentrality = binary_noncentrality(np.c_[t**0, t], effect, untreated, 0.4, 0.8)
    test = FTest(noncentrality, effect_terms=2, control_terms=2, level=0.05)
    assert brentq(lambda n: test.power(n) - 0.8, 10, 1000) == pytest.approx(274.0055, abs=1e-4)
    design = {"days": 10, "per_day": 1, "probability": 0.4, "availability": 0.8}
    shape = {"effect": effect.mean(), "shape": "linear", "initial": effect[0]}
    size = vlearn.sample_size(**design, **shape, base_rate=untreated[[0, -1]], control_terms=2)
    assert size.patients == 275
