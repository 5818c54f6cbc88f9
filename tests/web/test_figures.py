"""The numbers behind the pictures."""

import numpy as np
import pytest
from scipy import stats

from tests.harness.trials import SIMPLE, START, create, refit, run_hours
from vlearn.reporting.trends import trends
from vlearn.service.access import COMMAND_LINE
from vlearn.service.explain import logged_states, reasons
from vlearn.service.explain.offers import offer
from vlearn.service.fitting import versions
from vlearn.service.patients import participation, progress
from vlearn.storage.paging import Window
from vlearn.storage.queries import progress as excerpts
from vlearn.study import Log, Study
from vlearn.study.data.transitions import unroll


def test_a_trend_has_each_periods_mean_interval_and_rates():
    study, rng = Study.parse(SIMPLE), np.random.default_rng(0)
    # 80 decisions each make 40 periods of two.
    utility, action = rng.normal(size=(7, 80)), rng.integers(2, size=(7, 80))
    available = rng.random((7, 80)) < 0.8
    log = Log.build(
        study,
        patients=list("abcdefg"),
        patient=np.repeat(np.arange(7), 80),
        time=np.tile(np.arange(80), 7),
        indexed=True,
        state={"x": 0.0},
        action=(action * available).ravel(),
        available=available.ravel(),
        outcome={"utility": utility.ravel()},
    )
    [trend] = trends(unroll(study, log), "UTC")
    means = utility.reshape(7, 40, 2).mean(axis=2)
    interval = stats.ttest_1samp(means, 0).confidence_interval()
    np.testing.assert_allclose(trend.utility, means.mean(axis=0))
    np.testing.assert_allclose([trend.low, trend.high], interval)
    treated, choices = (
        one.reshape(7, 40, 2).sum((0, 2)) for one in (action * available, available)
    )
    np.testing.assert_allclose(trend.rates[:, 1], treated / choices)


def test_a_large_study_is_charted_from_a_bounded_excerpt(service, monkeypatch):
    create(service)
    run_hours(service, range(10))
    participation.set_excluded(service, COMMAND_LINE, "simple", "a", True)
    monkeypatch.setattr(excerpts, "FEWEST_PATIENTS", 3)

    def charted(rows):
        monkeypatch.setattr(progress, "CHARTED_ROWS", rows)
        found = progress.of_study(service, "simple", "date")
        assert (found.decisions, found.excerpt.among) == (80, 7)
        hours = (found.trends[0].time - START.timestamp()) / 3600
        return len(found.excerpt.patients), hours.tolist()

    assert charted(1000) == (7, list(range(10)))
    assert charted(40) == (4, list(range(10)))
    assert charted(6) == (3, [6, 7, 8, 9])


def test_a_change_of_policy_is_dated_by_the_first_decision_under_it(service):
    create(service)
    run_hours(service, range(12))
    refit(service)
    for version, hours in ((1, range(12, 14)), (0, range(14, 17)), (1, range(17, 19))):
        versions.activate(service, COMMAND_LINE, "simple", version)
        run_hours(service, hours)
    switches = progress.of_study(service, "simple", "date").switches
    in_hours = [((at - START.timestamp()) / 3600, version) for at, version in switches]
    assert sorted(in_hours) == [(12, 1), (14, 0), (17, 1)]


def test_by_day_in_study_a_change_is_at_the_median_patients_day(service):
    create(service)
    run_hours(service, range(0, 120, 6), "abcde")
    run_hours(service, range(48, 120, 6), "fgh")
    versions.activate(service, COMMAND_LINE, "simple", refit(service).version)
    run_hours(service, [120], "abcdefghi")
    assert progress.of_study(service, "simple", "day").switches == [(5, 1)]


def test_each_decision_gets_its_own_utility(populated):
    utilities = {
        at: one.utility for at, one in progress.of_patient(populated, "simple", "e").items()
    }
    history = participation.history(populated, "simple", "e", Window()).items
    assert utilities == {one.at.timestamp(): one.outcome["utility"] for one in history}


@pytest.mark.parametrize("patient", [None, "e"])
def test_a_curve_is_what_would_be_offered_at_each_value(populated, patient):
    states = logged_states.states(populated, "simple")
    curve = reasons.explain(populated, "simple", patient, {"x": 6}, states).curves[0]

    def offered(x):
        return list(offer(populated, "simple", patient, {"x": x}).probabilities.values())

    assert curve.variable == "x" and curve.values[0] < -2, "the curve should cross the rule"
    for x, chances in list(zip(curve.values.tolist(), curve.served.probabilities, strict=True))[
        ::6
    ]:
        np.testing.assert_allclose(chances, offered(x))
    np.testing.assert_allclose(curve.push, np.subtract(offered(6), offered(curve.typical)))
    # x is standard normal.
    assert abs(curve.typical) < 0.3
    thin = [any(low <= x <= high for low, high in curve.thin) for x in (-1, 0, 1, 3, 6)]
    assert thin == [False, False, False, True, True]
