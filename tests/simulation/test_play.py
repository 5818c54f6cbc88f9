import numpy as np
import pytest

import vlearn
from vlearn.errors import InvalidInput
from vlearn.study import Study, unroll

STUDY = Study.parse(
    {"name": "mine", "actions": ["none", "treat"], "state": {"place": {"levels": ["in", "out"]}}}
)


class Places:
    """Treating is worth 2 outdoors and -1 indoors."""

    def start(self, patients, rng):
        self.place = rng.choice(["in", "out"], patients)
        return {"place": self.place}

    def step(self, actions, rng):
        utility = actions * np.where(self.place == "out", 2, -1) + rng.normal(0, 0.1, len(actions))
        return self.start(len(actions), rng), {"utility": utility}


class Quitters(Places):
    """A patient leaves at their second treatment."""

    doses = 0

    def step(self, actions, rng):
        state, _ = super().step(actions, rng)
        self.doses = self.doses + actions
        return state | {"withdrawn": self.doses == 2}, {"utility": np.ones(len(actions))}


def play(policy=None, world=Places, study=STUDY, **plan):
    return vlearn.play(study, world, policy, **{"patients": 200, "decisions": 20} | plan)


@pytest.mark.parametrize(
    ("policy", "mean"),
    [
        (None, 0.25),
        ("start", 0.25),
        ("none", 0),
        ("treat", 0.5),
        (lambda state: state["place"] == "out", 1),
        (lambda state: np.where(state["place"] == "in", "treat", "none"), -0.5),
        (lambda state: np.tile([0.2, 0.8], (len(state["place"]), 1)), 0.4),
    ],
)
def test_each_kind_of_policy_gets_what_the_world_implies(policy, mean):
    assert play(policy).utility.mean() == pytest.approx(mean, abs=0.06)


def test_a_played_log_is_fitted_and_its_policy_is_played_under_the_floor(tmp_path):
    study = STUDY.amended({"randomization": {"dose_limit": "none"}})
    log = play(patients=30, study=study)
    result = vlearn.fit(study, log)
    result.policy.save(tmp_path / "policy.json")
    for policy in (result, result.policy, tmp_path / "policy.json"):
        better = play(policy, study=study, seed=1)
        assert better.utility.mean() == pytest.approx((2 * 0.95 - 0.05) / 2, abs=0.06)
        assert better.probability.min() >= 0.05
    log.save(tmp_path / "log.csv")
    for data in (tmp_path / "log.csv", log.frame()):
        coefficients = vlearn.fit(study, data).policy.coefficients
        np.testing.assert_allclose(coefficients, result.policy.coefficients)


def test_a_constant_policy_obeys_the_rules():
    rules = {"treat": {"when": 'place == "out"', "min_gap": "3h"}}
    log = play("treat", study=STUDY.amended({"rules": rules}))
    assert set(log.probability) == {1}
    assert log.state["place"][log.action == 1].all()
    assert np.diff((1000 * log.patient + log.time / 3600)[log.action == 1]).min() == 3


def test_a_world_can_end_a_patient():
    log = play(world=Quitters, patients=2000, decisions=60)
    lengths = np.bincount(log.patient)
    assert lengths.mean() == pytest.approx(4, abs=0.15)  # negative binomial: 2 / 0.5
    assert (np.bincount(log.patient, log.action) == 2).all()
    assert log.withdrawn.all()
    assert "exit_utility" in repr(log)
    chain = unroll(STUDY.amended({"exit_utility": 0}), log)
    np.testing.assert_array_equal(np.flatnonzero(chain.terminal), np.cumsum(lengths) - 1)


def test_leaving_counts_against_a_method_at_its_exit_utility():
    study = STUDY.amended({"exit_utility": -10, "learning": {"first_fit_after": 1}})
    rehearsal = vlearn.simulate(study, Quitters, methods=["never"], replicates=4, decisions=41)
    fixed, never = rehearsal.scores
    # Of the 40 decisions that count, 3 give 1 and the others (1 - 0.9) × -10.
    assert fixed.utility.estimate == pytest.approx((3 - 37) / 40, abs=0.03)
    assert (never.utility.estimate, never.withdrawn, fixed.withdrawn) == (1, 0, 1)
    assert "Left" in str(rehearsal)


def test_a_world_is_told_each_patients_own_clock():
    class Timed(Places):
        times, timezones, burn_in = ["20:30", "8:00"], ["Europe/Paris", "Asia/Tokyo"], 3

        def step(self, actions, rng, clock):
            return super().step(actions, rng)[0], {"utility": code(clock, "")}

    def code(clock, prefix):
        parts = (clock[prefix + name] for name in ("hour", "weekday", "day", "decision"))
        return sum(part * 100**power for power, part in enumerate(parts))

    log = play(world=Timed, patients=7, stagger=5, first_day="2024-03-27")
    inputs = unroll(STUDY, log).inputs
    assert set(inputs["clock.hour"]) == {8, 20.5}
    assert set(np.diff(log.time[log.patient == 0]) / 3600) == {10.5, 11.5, 12.5}
    np.testing.assert_array_equal(log.utility, code(inputs, "clock."))


def test_a_column_that_the_study_does_not_declare_is_named():
    class More(Places):
        def start(self, patients, rng):
            return super().start(patients, rng) | {"wear": np.zeros(patients)}

    assert "does not declare state.wear" in repr(play(world=More))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"policy": "treet"}, "did you mean 'treat'"),
        ({"policy": lambda state: [2] * 200}, "must return one of"),
        ({"policy": lambda state: np.ones((200, 2))}, "sums to 1"),
        ({"world": object()}, "is no world"),
        ({"study": None}, "needs a study file"),
        ({"study": Places()}, "before the world"),
        ({"seed": -1}, "seed: "),
        ({"patient": 3}, "did you mean 'patients'"),
        ({"times": ["25:00"]}, "not times of day"),
        ({"times": ["08:00"], "interval": "1h"}, "one of the two"),
        ({"timezones": ["Mars"]}, "unknown zone 'Mars'"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(InvalidInput, match=message):
        play(**arguments)
