"""The DIAMANTE example, for weeks with no app and with its steps a day late."""

import runpy
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

import vlearn
from tests.delivery.running import enrol, history, measure, work
from tests.harness.server import ADMIN
from tests.harness.trials import refit, seed_draws
from tests.web.visits import Visitor, assert_sound
from vlearn.service import studies, transfer
from vlearn.service.access import COMMAND_LINE
from vlearn.service.audit import audit
from vlearn.service.delivery.sender import send_due
from vlearn.service.explain.offers import offer
from vlearn.service.fitting import fits, versions
from vlearn.service.fitting.worker import Worker
from vlearn.service.measurements import intake
from vlearn.service.monitoring import health
from vlearn.tables import read_log
from vlearn.tables.readings import with_readings

EXAMPLES = Path(__file__).parents[2] / "examples"
STUDY = vlearn.Study.load(EXAMPLES / "diamante.toml")
Walkers = runpy.run_path(str(EXAMPLES / "diamante.py"))["Walkers"]
PATIENTS, DAYS = 24, 22


def test_it_learns_audits_clean_and_fits_alike_from_its_exports(
    service, clock, providers, tmp_path
):
    name, rng, world = STUDY.name, np.random.default_rng(0), Walkers()
    names, first_day = [f"p{n:02}" for n in range(PATIENTS)], datetime(2026, 3, 2, tzinfo=UTC)
    clock.now = first_day
    studies.create(service, COMMAND_LINE, STUDY)
    seed_draws(service, name)
    for n, language in enumerate(world.start(PATIENTS, rng)["language"]):
        enrol(
            service,
            names[n],
            name,
            baseline={"language": str(language)},
            contact={"phone": f"+120255501{n:02}"},
        )
    totals, treated = [], 0
    for day in range(DAYS + 2):
        clock.now = first_day + timedelta(day, hours=8)
        if day == DAYS:
            studies.amend(service, COMMAND_LINE, name, {"timetable": None})
        work(service, name)
        if day < DAYS:
            actions = [STUDY.actions.index(history(service, one, name)[-1].action) for one in names]
            totals.append(world.step(np.array(actions), rng)[1]["measured.steps"])
            treated += np.count_nonzero(np.array(actions) % 20)  # The time alone says nothing.
        for _ in range(22):
            clock.advance(minutes=30)
            work(service, name, [send_due])
        clock.advance(hours=4)
        for patient, steps in zip(names, totals[day - 1] if 0 < day <= DAYS else (), strict=False):
            if not np.isnan(steps):
                measure(
                    service, (first_day + timedelta(day - 1), steps), patient=patient, study=name
                )
        fits.queue_due(service)
        Worker(service).run_one()

    assert len(providers.taken) == treated
    latest = {history(service, one, name)[-1].policy.source for one in names}
    assert {"fixed", "start"} < latest, "each arm is served in its own way"
    chances = offer(service, name, None, {"language": "es"}).probabilities
    assert sum(one for action, one in chances.items() if "goal" in action) > 0.5, "from 0.2"
    assert audit(service, name).differences == []
    stuck = [
        one.subject for one in health.check(service, name).alerts if one.kind == "stuck_at_floor"
    ]
    assert {*stuck} <= {f"{factor}: {level}" for factor, level in STUDY.having}
    visitor = Visitor(service, ADMIN)
    for path, words in {"what-if": "All 80 combinations", "policies/1": "feedback: goal"}.items():
        assert_sound(page := visitor.read(f"/studies/{name}/{path}"))
        assert words in page.text

    served = versions.universal(service, name, refit(service, name).version)
    for file, export in {"decisions": transfer.export_csv, "readings": intake.export_csv}.items():
        (tmp_path / f"{file}.csv").write_bytes(b"".join(export(service, COMMAND_LINE, name)))
    log = read_log(STUDY, tmp_path / "decisions.csv")
    np.testing.assert_array_equal(log.outcome["steps"], np.transpose(totals).ravel())
    log.outcome["steps"][:] = np.nan  # so that the fit must take them from the readings
    offline = vlearn.fit(STUDY, with_readings(STUDY, log, tmp_path / "readings.csv")).policy
    states = {"language": ["en", "es"], "usual": [3000, 7000]}
    np.testing.assert_allclose(
        offline.probabilities(states), served.probabilities(states), atol=1e-9
    )


@pytest.mark.parametrize(("delay", "unseen"), [(None, 1), ("36h", 2)])
def test_a_rehearsal_delays_the_readings(delay, unseen):
    class Counting(Walkers):
        day = 0

        def step(self, actions, rng):
            self.day += 1
            return {}, {"measured.steps": np.full(len(actions), self.day)}

    log = vlearn.play(STUDY, Counting(), patients=1, decisions=6, delay=delay)
    assert log.outcome["steps"].tolist() == [1, 2, 3, 4, 5, 6]
    means = [np.nan] * unseen + [1, 1.5, 2, 2.5, 3][: 6 - unseen]
    for one in (log, read_log(STUDY, log.frame())):
        np.testing.assert_array_equal(one.recorded["usual"], means)
