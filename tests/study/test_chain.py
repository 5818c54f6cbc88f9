from datetime import datetime

import numpy as np
from numpy.testing import assert_array_equal

from vlearn.study import Log, Source, Study, unroll
from vlearn.study.protocol.rules import allowed_by, find_bars

NAN = np.nan
HOUR = 3600


def make(x, settings=None, **columns):
    study = Study.parse(
        {"name": "s", "actions": ["none", "send"], "state": {"x": {}}} | (settings or {})
    )
    rows = len(x)
    defaults = {
        "patient": [0] * rows,
        "time": np.arange(rows) * HOUR,
        "action": 0,
        "probability": 0.5,
        "outcome": {"utility": 1.0},
    }
    return study, Log.build(study, patients=["a", "b"], state={"x": x}, **defaults | columns)


def test_lags_start_again_for_each_patient_and_after_a_silence():
    settings = {"state": {"x": {"lags": 1}}, "previous_actions": 1, "max_gap": "2h"}
    time = np.array([2, 0, 5, 6, 0]) * HOUR
    chain = unroll(*make([2, 1, 3, 4, 5], settings, patient=[0, 0, 0, 0, 1], time=time, action=1))
    assert_array_equal(chain.inputs["x_lag1"], [1, 1, 3, 3, 5])
    assert_array_equal(chain.inputs["action_lag1"], [0, 1, 0, 1, 0])
    assert_array_equal(chain.term, [True, False, True, False, False])
    assert sorted(chain.left_out.values()) == [1, 2]


def test_a_value_carried_forward_is_a_state_but_never_a_next_value():
    settings = {"state": {"x": {"missing": "last"}}, "utility": "next.x"}
    chain = unroll(*make([1, NAN, 3, NAN], settings, patient=[0, 0, 0, 1]))
    assert_array_equal(chain.inputs["x"], [1, 1, 3, NAN])
    assert_array_equal(chain.utility, [NAN, 3, NAN, NAN])


def test_a_row_without_its_outcome_is_still_a_next_state():
    chain = unroll(*make([1, 2, 3], action=[0, 1, 0], outcome={"utility": [1, NAN, 1]}))
    assert_array_equal(chain.term, [True, False, False])
    assert chain.missing_outcomes == {"none": 0, "send": 1}


def test_the_latest_row_is_censored_unless_nothing_follows_it():
    assert_array_equal(unroll(*make([1, 2], withdrawn=True)).term, [True, False])
    assert_array_equal(unroll(*make([1, 2], {"discount": 0})).term, [True, True])
    chain = unroll(*make([1, 2], {"exit_utility": -10}, withdrawn=True))
    assert_array_equal(chain.term, [True, True])
    assert_array_equal(chain.utility, [1, 1 - 0.9 * 10])


def test_unavailable_rows_stay_and_certain_observations_are_not_learned_from():
    source = [Source.DECISION, Source.OBSERVATION, Source.OBSERVATION, Source.DECISION]
    columns = {"available": [0, 1, 1, 1], "probability": [NAN, 1, 0.3, 0.5], "source": source}
    chain = unroll(*make([1, 2, 3, 4], **columns))
    assert_array_equal(chain.probability, [1, NAN, 0.3, 0.5])
    assert_array_equal(chain.term, [True, False, True, False])
    assert_array_equal(chain.allowed[:, 1], [False, True, True, True])


def test_a_cap_counts_the_days_of_the_study_zone():
    settings = {"timezone": "America/New_York", "rules": {"send": {"max_per_day": 1}}}
    hours = ["2026-03-02T23:00Z", "2026-03-03T04:59Z", "2026-03-03T05:00Z"]
    time = [datetime.fromisoformat(one).timestamp() for one in hours]
    chain = unroll(*make([0, 0, 0], settings, time=time, action=[1, 0, 0]))
    assert_array_equal(chain.allowed[:, 1], [True, False, True])


def test_a_gap_looks_both_ways_for_a_late_decision():
    study, log = make([0] * 5, {"rules": {"send": {"min_gap": "2h"}}}, action=[0, 0, 1, 0, 0])
    assert_array_equal(unroll(study, log).allowed[:, 1], [1, 1, 1, 0, 1])
    bars = find_bars(study, log, log.state, look_ahead=True)
    assert_array_equal(allowed_by(bars, 5, 2)[:, 1], [1, 0, 1, 0, 1])
