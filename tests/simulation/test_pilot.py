"""A world from a pilot's data."""

import json
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import vlearn
from tests.harness.households import STUDY, Households
from vlearn.cli.main import app
from vlearn.errors import InvalidInput, NotEnoughData

HEARTSTEPS = Path(__file__).parents[2] / "examples" / "heartsteps.toml"
COUNTS = vlearn.Study.parse(
    {
        "name": "counts",
        "actions": ["none", "tip", "call"],
        "utility": "outcome.visits",
        "state": {"site": {"levels": ["2", "1"]}, "mood": {"missing": "last"}},
        "outcome": {"visits": {"min": 0}},
        "effects": {"moderators": ["site"]},
        "analyses": {"mood": {"outcome": "next.mood"}},
    }
)


@pytest.fixture(scope="module")
def pilot():
    """A call adds a visit at site 1, and lifts the next mood by 1. Five patients stop early."""
    rng, rows = np.random.default_rng(0), 40 * 60
    patient, turn = np.divmod(np.arange(rows), 60)
    site, available = rng.integers(1, 3, rows), rng.random(rows) < 0.8
    action = rng.integers(3, size=rows) * available
    visits = rng.poisson(rng.gamma(2, 0.3, 40)[patient] + (action == 2) * (site == 1))
    table = {
        "patient": patient,
        "time": np.datetime64("2024-03-01T09:00") + (turn // 2 * 24 + turn % 2 * 9) * 60,
        "site": site.astype(str),
        "mood": rng.normal(np.roll(action == 2, 1) * 1.0),
        "action": np.array(COUNTS.actions)[action],
        "probability": np.where(available, 1 / 3, 1),
        "available": available,
        "visits": np.where(rng.random(rows) < 0.1, np.nan, visits),
    }
    table["time"] = table["time"].astype(str)
    return {name: column[(patient >= 5) | (turn < 20)] for name, column in table.items()}


def estimates(study, data, **options):
    return np.array([one.estimate for one in vlearn.effects(study, data, **options).effects])


def test_copies_keep_the_pilots_shape_and_its_effects_by_moderator(pilot):
    world = vlearn.world_from(COUNTS, pilot)
    assert [str(one) for one in world.usual_plan["times"]] == ["09:00:00", "18:00:00"]
    for name, one in world.likeness(copies=10).figures.items():
        assert one.copies == pytest.approx(one.pilot, rel=0.25, abs=0.03), name
    many = vlearn.play(COUNTS, world, patients=800)
    assert set(many.outcome["visits"][np.isfinite(many.utility)]) <= set(pilot["visits"])
    for analysis in ("effects", "mood"):
        found, own = (estimates(COUNTS, data, analysis=analysis) for data in (many, pilot))
        np.testing.assert_allclose(found, own, atol=0.15)


def test_the_dials_scale_the_effect_and_wear_it_out(pilot):
    def gain(**dials):
        world = vlearn.world_from(COUNTS, pilot, **dials)
        call, none = (vlearn.play(COUNTS, world, one, decisions=90) for one in ("call", "none"))
        return np.nanmean(call.utility - none.utility)

    whole = gain()
    assert gain(effect_scale=0) == 0
    assert gain(effect_scale=0.5) == pytest.approx(whole / 2, rel=0.2)
    assert 0.2 * whole < gain(habituation=0.1) < 0.5 * whole
    with pytest.raises(InvalidInput, match="habituation: must be a number from 0 to 1"):
        gain(habituation=np.nan)
    with pytest.raises(NotEnoughData, match="No row has a randomized action"):
        vlearn.world_from(COUNTS, {**pilot, "action": ["none"] * 2200, "probability": [1] * 2200})


def test_a_rehearsal_reports_by_arm_and_by_analysis():
    world = vlearn.world_from(STUDY, vlearn.play(STUDY, Households(0.01), patients=60), 3)
    rehearsal = vlearn.simulate(STUDY, world, methods=[], replicates=3, patients=120)
    (score,) = rehearsal.scores
    assert score.arms["app"].estimate > score.arms["usual"].estimate
    assert score.powers["any"].estimate == 1
    assert {"effects, arms", "score, arms", "leaving"} <= set(score.powers)
    assert "Power of the other tests" in str(rehearsal) and "by arm" in rehearsal._repr_html_()
    assert len(set(vlearn.play(STUDY, world, patients=120).state["household"])) == 60


def test_heartsteps_is_sized_and_rehearsed_by_commands(shared, tmp_path):
    data, study = str(shared / "heartsteps" / "HS1_cleaned.csv"), ["--study", str(HEARTSTEPS)]
    size = ["size", "--pilot", data, *study]
    assert "do not show it" in str(CliRunner().invoke(app, size).exception)
    sized = CliRunner().invoke(app, [*size, "--days", "42", "--per-day", "5"])
    assert "88 patients give a power" in sized.stdout
    options = "--effect-scale 0,5 --patients 20,30 --decisions 100 --methods fixed --replicates 2"
    others = ["--processes", "1", "--json", "--plot", str(tmp_path / "plot.svg")]
    found = json.loads(
        CliRunner().invoke(app, ["simulate", data, *study, *options.split(), *others]).stdout
    )
    assert [one["rehearsal"]["plan"]["patients"] for one in found["points"]] == [20, 20, 30, 30]
    assert found["points"][3]["rehearsal"]["scores"][0]["power"]["estimate"] == 1
    error = found["likeness"]["figures"]["Standard error for “send”"]
    assert error["copies"] == pytest.approx(error["pilot"], rel=0.25)


def test_factors_and_a_wearable_are_copied():
    study = HEARTSTEPS.with_name("diamante.toml")
    walkers = f"{HEARTSTEPS.with_name('diamante.py')}:Walkers"
    pilot = vlearn.play(study, walkers, patients=30, decisions=40).frame()
    copies = vlearn.play(study, vlearn.world_from(study, pilot, 3), patients=900, decisions=40)
    np.testing.assert_allclose(estimates(study, copies), 3 * estimates(study, pilot), atol=0.15)
