"""Caps across zones, stale values, arms, and protocols that cannot be met."""

from collections import Counter
from datetime import datetime
from itertools import accumulate

import numpy as np
import pytest

from vlearn.errors import InvalidInput
from vlearn.study import Log, Study, unroll
from vlearn.study.spec.arms import allocate

PLAIN = {"name": "s", "actions": ["none", "prompt"], "state": {"x": {}}}
ARMS = {"control": {"policy": "none"}, "adaptive": {"policy": "learned", "share": 2}}


def chain_of(study, times, **columns):
    time = [datetime.fromisoformat(f"2026-{one}").timestamp() for one in times]
    columns = {"state": {"x": 0}, "action": 0, "probability": 0.5} | columns
    return unroll(
        study, Log.build(study, patients=["p"], patient=[0] * len(time), time=time, **columns)
    )


@pytest.mark.parametrize(
    ("zones", "times", "allowed"),
    [
        (["America/Los_Angeles"] * 2, ["03-02T09:00-08:00", "03-02T19:00-08:00"], False),
        (["America/Los_Angeles"] * 2, ["03-02T23:00-08:00", "03-03T00:30-08:00"], True),
        (["-08:00", "-08:00"], ["03-02T09:00-08:00", "03-02T19:00-08:00"], False),
        # An hour later it is already the next day in Tokyo, but it was that day there then too.
        (["America/Los_Angeles", "Asia/Tokyo"], ["03-02T09:00-08:00", "03-03T03:00+09:00"], False),
        # Westward over the date line, the patient lives the same date twice.
        (["Asia/Tokyo", "America/Los_Angeles"], ["03-03T09:00+09:00", "03-03T09:00-08:00"], False),
        (["Asia/Tokyo", "America/Los_Angeles"], ["03-03T09:00+09:00", "03-04T09:00-08:00"], True),
    ],
)
def test_a_day_is_the_patients_own_and_counts_what_was_given(zones, times, allowed):
    study = Study.parse(PLAIN | {"rules": {"prompt": {"max_per_day": 1}}})
    names = sorted(set(zones))
    chain = chain_of(study, times, zones=names, zone=list(map(names.index, zones)), given=[1, 0])
    assert chain.allowed[:, 1].tolist() == [True, allowed]


@pytest.mark.parametrize(
    ("when", "expected"),
    [("x > 90", "110011"), ("not x < 90", "110011"), ("high", "110011"), ("x_lag1 > 90", "110001")],
)
def test_a_value_carried_past_max_gap_satisfies_no_rule(when, expected):
    settings = {"state": {"x": {"missing": "last", "lags": 1}}, "derived": {"high": "x > 90"}}
    study = Study.parse(PLAIN | settings | {"max_gap": "6h", "rules": {"prompt": {"when": when}}})
    times = [f"03-02T{hour:02}:00Z" for hour in (0, 6, 10, 14, 18, 22)]
    chain = chain_of(study, times, state={"x": [200, np.nan, np.nan, np.nan, 200, np.nan]})
    assert "".join(str(int(one)) for one in chain.allowed[:, 1]) == expected


def test_a_fixed_arm_teaches_nothing():
    study = Study.parse(PLAIN | {"arms": ARMS, "discount": 0})
    for arm, used in ((0, False), (1, True), (-1, True)):
        assert chain_of(study, ["03-02T09:00Z"], arm=arm, outcome={"utility": 1}).term == [used]


def test_arms_are_balanced_throughout_and_cannot_be_foretold():
    arms = Study.parse(PLAIN | {"arms": ARMS}).arms

    def sequence(secret=b"one", stratum="north", patients=720):
        return [allocate(arms, secret, stratum, position) for position in range(patients)]

    assert Counter(sequence()) == {"control": 240, "adaptive": 480}
    excess = list(accumulate(2 if arm == "control" else -1 for arm in sequence()))
    assert max(map(abs, excess)) == 4
    # A third of the rounds open a double block, and 2 in 5 of those end out of balance.
    assert np.mean([one != 0 for one in excess[2::3]]) == pytest.approx(2 / 15, abs=0.05)
    assert len({tuple(one) for one in (sequence(), sequence(b"two"), sequence(stratum="s"))}) == 3
    firsts = np.array([sequence(bytes([n % 256, n // 256]), patients=6) for n in range(900)])
    assert (firsts == "control").mean(axis=0) == pytest.approx(1 / 3, abs=0.05)


def bounds(**given):
    return {"randomization": {"bounds": given}}


THREE = {"actions": ["none", "prompt", "call"]}


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (bounds(prompt=[0.8, 0.2]), "swap them"),
        (bounds(prompt=0.2), "give the least and the most"),
        (bounds(promt=[0.2, 0.8]), "did you mean 'prompt'"),
        (bounds(prompt=[0, 0.01]), "below the floor"),
        (bounds(prompt=[0.96, 1]), "the floor included, sum to 1.01"),
        (bounds(none=[0, 0.3], prompt=[0, 0.6]), "sum to 0.9"),
        (
            THREE | bounds(none=[0, 0.4], prompt=[0, 0.4]) | {"rules": {"call": {"min_gap": "1h"}}},
            "none, prompt sum to 0.8",
        ),
        (
            {
                "randomization": {
                    "start": {"none": 0.9, "prompt": 0.1},
                    "bounds": {"prompt": [0.2, 1]},
                }
            },
            "outside its bounds",
        ),
        ({"rules": {"prompt": {"budget_per_day": 2, "max_per_day": 1}}}, "that max_per_day allows"),
        ({"rules": {"prompt": {"budget_per_day": 3, "min_gap": "12h"}}}, "that min_gap allows"),
        ({"duration": "7d", "randomization": {"warm_up": "7d"}}, "lasts the whole duration"),
        ({"randomization": {"warm_up": 1.5}}, "a count of decisions, or a duration"),
        ({"randomization": {"warm_up": "week"}}, "is not a duration"),
        ({"arms": ARMS | {"other": {"policy": "lerned"}}}, "did you mean 'learned'"),
        ({"arms": {"only": {"policy": "start"}}}, "nothing to compare"),
        (
            {
                "arms": ARMS | {"all": {"policy": "prompt"}},
                "rules": {"prompt": {"budget_per_day": 1}},
            },
            "cannot keep to",
        ),
        ({"randomization": {"stratify": ["x"]}}, "no arms to balance"),
        ({"arms": ARMS, "randomization": {"stratify": ["x"]}}, "not a baseline variable"),
        ({"arms": ARMS, "baseline": {"b": {}}, "randomization": {"stratify": ["b"]}}, "levels"),
        ({"baseline": {"b": {"lags": 1}}}, "is sent once"),
        ({"baseline": {"x": {}}}, "already in use"),
        ({"derived": {"a": "b", "b": {"sum": "a"}}}, "uses itself"),
        ({"derived": {"a": "outcome.utility"}}, "unknown name 'outcome.utility'"),
        ({"derived": {"a": {"sum": "next.x"}}}, "unknown name 'next.x'"),
        ({"derived": {"a": {"decay": 0.5}}}, "^derived.a: give one of sum and mean"),
        ({"derived": {"a": {"sum": "x", "decay": 2}}}, "^derived.a.decay: [^;]*$"),
        ({"derived": {"a": 3}}, "an expression in quotes"),
    ],
)
def test_what_cannot_be_met_is_refused_with_its_cause(settings, cause):
    with pytest.raises(InvalidInput, match=cause):
        Study.parse(PLAIN | settings)


def test_true_and_false_are_1_and_0_unless_the_range_shows_a_measurement():
    state = {"x": {}, "flag": {"min": 0, "max": 1}, "bit": {"levels": [1, 0]}, "steps": {"min": 0}}
    *flags, steps = Study.parse(PLAIN | {"state": state}).state.values()
    assert [one.to_value(one.to_number(True, "f")) for one in flags] == [1, 1, "1"]
    with pytest.raises(InvalidInput, match="not a number"):
        steps.to_number(True, "steps")
