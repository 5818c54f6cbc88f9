"""Derived states against their definitions, written out as plain loops."""

from dataclasses import replace
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from vlearn.errors import InvalidInput
from vlearn.study import Log, Memory, Study, resolve, tracked, unroll
from vlearn.study.data.states import to_inputs

HOUR = 3600
MARCH = datetime.fromisoformat("2026-03-05T00:00Z").timestamp()  # the clocks change within a month
ZONES = ["America/Los_Angeles", "Europe/Paris", "Asia/Kathmandu"]
STUDY = Study.parse(
    {
        "name": "s",
        "actions": ["none", "prompt", "call"],
        "utility": "outcome.seconds",
        "previous_actions": 2,
        "max_gap": "20h",
        "state": {"x": {"lags": 2, "missing": "last"}, "y": {"missing": 3, "lags": 1}},
        "baseline": {"age": {"min": 18}},
        "outcome": {"seconds": {}},
        "derived": {
            "late_prompts": {"sum": 'action == "prompt" and evening', "last": 3},
            "evening": "clock.hour >= 16",
            "dosage": {"sum": 'action == "prompt"', "decay": 0.95, "first": -1},
            "brushing": {"mean": "outcome.seconds", "decay": 0.93, "last": 14, "first": 90},
            "ever": {"mean": "outcome.seconds - brushing", "decay": 0.8},
        },
        "rules": {"prompt": {"when": "clock.hour >= 8 and x > -1", "budget_per_day": 1.5}},
    }
)


def make_log(lengths=(90, 1, 70)):
    rng, rows = np.random.default_rng(0), sum(lengths)
    patient = np.repeat(np.arange(len(lengths)), lengths)

    def sometimes():
        return np.where(rng.random(rows) < 0.4, np.nan, rng.normal(size=rows))

    time = np.concatenate([np.cumsum(rng.exponential(8 * HOUR, n)).round() for n in lengths])
    return Log.build(
        STUDY,
        patients=list("abc"),
        patient=patient,
        time=MARCH + time,
        state={"x": sometimes(), "y": sometimes(), "age": 20 + patient},
        action=0,
        given=rng.integers(3, size=rows),
        outcome={"seconds": 100 + 50 * sometimes()},
        zones=ZONES,
        zone=patient,
    )


def test_derived_states_are_what_their_definitions_say():
    log = make_log()
    inputs = resolve(STUDY, log)
    for row, patient in enumerate(log.patient):
        past = [one for one in range(row - 1, -1, -1) if log.patient[one] == patient]
        now, first = (
            datetime.fromtimestamp(log.time[one], ZoneInfo(ZONES[patient]))
            for one in (row, [row, *past][-1])
        )
        seen = [(0.93**j, log.outcome["seconds"][one]) for j, one in enumerate(past[:14])]
        seen = [(weight, value) for weight, value in seen if not np.isnan(value)]
        prompts = [log.given[one] == 1 for one in past]
        expected = {
            "age": 20 + patient,
            "clock.hour": now.hour + now.minute / 60 + now.second / HOUR,
            "clock.weekday": now.weekday(),
            "clock.day": (now.date() - first.date()).days,
            "clock.decision": len(past),
            "clock.elapsed": (now.timestamp() - first.timestamp()) / (24 * HOUR),
            "evening": int(now.hour >= 16),
            "dosage": sum(0.95**j * one for j, one in enumerate(prompts)) if past else -1,
            "brushing": sum(w * y for w, y in seen) / sum(w for w, _ in seen) if seen else 90,
            "late_prompts": sum(log.given[one] == 1 and inputs["evening"][one] for one in past[:3]),
            "recent.dose_5": sum(0.2 * 0.8**j * (log.given[one] > 0) for j, one in enumerate(past)),
        }
        assert {name: inputs[name][row] for name in expected} == pytest.approx(expected)


def step(memory, held, log, row, outcome):
    here = slice(row, row + 1)
    state = {name: one[here] for name, one in log.state.items()}
    inputs = memory.read(held, state, log.time[here], log.zones, log.zone[here])
    prompt = (inputs["clock.hour"] >= 8) & (inputs["x"] > -1)
    prompt &= inputs["stale.x"] <= inputs["clock.decision"]
    allowed = np.array([[True, prompt[0], True]])
    return inputs, memory.push(held, inputs, log.given[here], allowed, outcome)


def test_a_decision_at_a_time_gives_what_the_whole_log_does():
    log, memory = make_log(), Memory(STUDY)
    whole, last = memory.trace(log)
    held = list(memory.blank(3)[:, None])
    for row, patient in enumerate(log.patient):
        outcome = {"seconds": log.outcome["seconds"][[row]]}
        inputs, held[patient] = step(memory, held[patient], log, row, outcome)
        for name in (*STUDY.variables, *tracked(STUDY), "stale.x"):
            assert_allclose(inputs[name], whole[name][row], atol=1e-10, err_msg=f"{name} {row}")
    assert_allclose(np.concatenate(held), last, atol=1e-10)


def test_late_outcomes_leave_the_memory_that_a_log_of_what_was_known_gives():
    log, memory = make_log([40]), Memory(STUDY)
    held, seen = memory.blank(1), []
    for row in range(40):
        inputs, held = step(memory, held, log, row, None)
        seen.append(inputs)
    assert {one["brushing"][0] for one in seen} == {90}
    for row in np.random.default_rng(1).permutation(40):
        wrong, right = {"seconds": np.array([7.0])}, {"seconds": log.outcome["seconds"][[row]]}
        for old, new in (({}, wrong), (wrong, right)):
            held = memory.revise(held, np.array([39 - row]), seen[row], log.given[[row]], old, new)
    recorded = {name: np.concatenate([one[name] for one in seen]) for name in STUDY.derived}
    inputs, rebuilt = memory.trace(replace(log, recorded=recorded))
    assert_array_equal(inputs["brushing"], 90)
    assert_allclose(held, rebuilt, atol=1e-9)


def test_blocks_are_whole_patients_with_the_same_inputs(monkeypatch):
    monkeypatch.setattr("vlearn.study.data.log.BLOCK_ROWS", 60)
    log = make_log()
    blocks = list(log.blocks())
    assert [one.patients for one in blocks] == [("a",), ("b", "c")]
    for name, column in resolve(STUDY, log).items():
        assert_allclose(np.concatenate([resolve(STUDY, one)[name] for one in blocks]), column)


def test_a_state_on_its_own_takes_typical_history_and_works_out_formulas():
    typical = {"clock.hour": 9, "brushing": 120, "age": 30, "evening": 1}
    inputs = to_inputs(STUDY, {"x": [1, 2], "clock.hour": [None, 17]}, typical)
    found = [inputs[name].tolist() for name in ("evening", "brushing", "dosage", "x_lag2", "age")]
    assert found == [[0, 1], [120, 120], [-1, -1], [1, 2], [30, 30]]
    with pytest.raises(InvalidInput, match=r"state\.age: is missing"):
        to_inputs(STUDY, {"x": [1]})


def test_a_row_whose_derived_value_is_undefined_is_counted():
    study = Study.parse(
        {"name": "s", "actions": ["a", "b"], "state": {"x": {}}, "derived": {"y": "log(x)"}}
    )
    columns = {"patient": [0] * 3, "time": [1, 2, 3], "state": {"x": [-1, 1, 2]}, "action": 0}
    chain = unroll(study, Log.build(study, patients=["p"], **columns))
    assert chain.left_out["a derived value cannot be worked out"] == 1
