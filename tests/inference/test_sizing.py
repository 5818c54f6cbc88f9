"""Sample sizes against simulated trials, and the commands."""

import json

import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

import vlearn
from tests.inference.trials import SETTINGS, numeric
from vlearn.blocks import Blocks
from vlearn.cli.main import app
from vlearn.errors import InvalidInput
from vlearn.inference.design import ContrastRows
from vlearn.inference.excursion import excursion_effect

DESIGN = {"days": 20, "per_day": 2, "probability": 0.4, "availability": 0.7}


@pytest.mark.parametrize("base_rate", [None, 0.3])
def test_the_power_is_that_of_simulated_trials(base_rate):
    shape = {"effect": 0.13, "shape": "linear", "initial": 0.26, "control_terms": 2}
    size = vlearn.sample_size(**DESIGN, **shape, base_rate=base_rate, power=0.6)
    rng, found = np.random.default_rng(0), []
    for _ in range(300):
        rows = np.flatnonzero(rng.random(size.patients * 40) < 0.7)
        day, treated = rows % 40 // 2.0, rng.random(len(rows)) < 0.4
        effect = treated * 0.26 * (1 - day / 19)
        outcome = rng.binomial(1, base_rate * np.exp(effect)) if base_rate else rng.normal(effect)
        design = ContrastRows(
            rows // 40, treated, np.where(treated, 0.4, 0.6), 1.0 * outcome, day[None]
        )
        fit = excursion_effect(Blocks.of([design]), 1, "ratio" if base_rate else "difference")
        found.append(fit.beta.test()[1] < 0.05)
    assert np.mean(found) == pytest.approx(size.power, abs=0.08)


def test_the_patients_are_the_fewest_that_reach_the_power():
    size = vlearn.sample_size(**DESIGN, effect=0.1, power=0.9, dropout=0.2)
    fewer = vlearn.sample_size(**DESIGN, effect=0.1, patients=size.patients - 1)
    assert fewer.power < 0.9 <= size.power
    assert (size.enrol - 1) * 0.8 < size.patients <= size.enrol * 0.8
    for stated in ("2 decisions a day", "20 days", "70%", "40%", "0.1 ", f"{size.enrol} will be"):
        assert stated in size.paragraph
    assert vlearn.sample_size(**DESIGN, effect=5).patients == 10
    assert vlearn.sample_size(**DESIGN, effect=0, patients=30).power == pytest.approx(0.05)


def test_a_trend_may_be_given_by_its_ends_its_days_or_its_decisions():
    daily = np.linspace(0.9, 0.3, 20)
    design = DESIGN | {"effect": 0.1, "shape": "linear", "patients": 50}
    powers = [
        vlearn.sample_size(**design | {"availability": one}).power
        for one in ([0.9, 0.3], daily, daily.repeat(2), 0.6)
    ]
    assert powers[:2] == pytest.approx(powers[1:3]) and powers[0] < powers[3]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"probability": 1}, "^probability: Input should be less than 1"),
        ({"availability": [0.5] * 3}, "availability: has 3 values"),
        ({"effect": 0}, "effect: is too small"),
        ({"effect": float("nan")}, "^effect"),
        ({"shape": "quadratic"}, "peak_day: goes with"),
        ({"shape": "linear", "days": 1}, "needs 2 or more"),
        ({"initial": 0.2}, "give a shape too"),
        ({"power": 0.8, "patients": 30}, "keep one"),
        ({"patients": 4}, "at least 5"),
        ({"base_rate": 0.4, "effect": 1.2}, "log of the relative risk"),
    ],
)
def test_bad_designs_are_named(options, message):
    with pytest.raises(InvalidInput, match=message):
        vlearn.sample_size(**DESIGN | {"effect": 0.1} | options)


def run(command, *more):
    result = CliRunner().invoke(app, [*command.split(), *map(str, more)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_the_size_command():
    command = "size --days 42 --per-day 5 --probability 0.4 --availability 0.5 --effect 0.1"
    command += " --shape quadratic --initial 0 --peak-day 29"
    assert json.loads(run(command, "--json"))["patients"] == 42
    assert 0.78 < json.loads(run(command, "--patients", 41, "--json"))["power"] < 0.8
    assert run(command).startswith("42 patients give a power of 0.80")


def test_the_options_of_the_effects_command_override_the_study(tmp_path):
    study, data, page = tmp_path / "study.json", tmp_path / "data.csv", tmp_path / "effects.html"
    study.write_text(json.dumps(SETTINGS | {"effects": {"moderators": ["x"], "lags": 1}}))
    pl.DataFrame(numeric()).write_csv(data)

    def terms(*options):
        found = json.loads(run("effects --json", study, data, *options))
        return [(one["term"], one["lag"]) for one in found["effects"] + found["at"]]

    assert terms() == [("intercept", 0), ("x", 0), ("intercept", 1), ("x", 1)]
    assert terms("--moderator", "", "--control", "", "--lags", 0) == [("intercept", 0)]
    assert terms("--moderator", "z*x", "--at", "z=1,x=2", "--lags", 0)[1:] == [
        ("z*x", 0),
        ("z=1, x=2", 0),
    ]
    assert "“send” raises the utility" in run("effects", study, data, "--out", page)
    assert "<svg" in page.read_text(encoding="utf-8")
