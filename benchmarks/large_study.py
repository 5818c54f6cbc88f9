"""A large trial, written straight into a database for the other benchmarks."""

from contextlib import closing

import numpy as np
import polars as pl

from vlearn.analysis.serving import draw, uniform
from vlearn.service import fits, studies
from vlearn.service.access import COMMAND_LINE
from vlearn.service.context import Service
from vlearn.service.worker import Worker
from vlearn.simulation.worlds.toy import ToyOpposite
from vlearn.storage import bulk
from vlearn.storage import patients as patient_rows
from vlearn.storage.values import HOUR, dump, now

STUDY = ToyOpposite.study.amended(
    {
        "name": "large",
        "rules": {"treat": {"when": "s1 > -3", "max_per_day": 6, "min_gap": "2h"}},
        "learning": {"automatic": False},
    }
)
SPACING = 4 * HOUR  # so that only the `when` rule ever binds


def patient_name(number):
    return f"p{number:05}"


def fill(database_url, patients, decisions_each, seed=0):
    """Create the study `large`, with the rows that the service would have drawn until now."""
    world, rng = ToyOpposite(), np.random.default_rng(seed)
    names = [patient_name(number) for number in range(patients)]
    state = world.start(patients, rng)
    with closing(Service(database_url)) as service:
        studies.create(service, COMMAND_LINE, STUDY)
        with service.writing(STUDY.name) as (connection, trial):
            ids = patient_rows.enrol(connection, trial.id, list(map(patient_rows.Patient, names)))
            begins = now() // HOUR * HOUR - decisions_each * SPACING
            for step in range(decisions_each):
                at = begins + step * SPACING
                rows = [
                    _decision(trial, name, f"d{step}", at, s1, s2) | {"patient_id": ids[name]}
                    for name, s1, s2 in zip(names, state["s1"], state["s2"], strict=True)
                ]
                state, outcome = world.step(np.array([row["action"] for row in rows]), rng)
                _store(connection, rows, outcome["utility"])
        with service.database.write() as connection:
            if not service.database.is_sqlite:
                connection.exec_driver_sql("ANALYZE")  # as autovacuum would have by now


def refit(database_url):
    """Run one fit of the study in this process, as a worker would."""
    with closing(Service(database_url)) as service:
        fit = fits.request(service, COMMAND_LINE, STUDY.name)
        Worker(service).run_one()
        return fits.describe(service, STUDY.name, fit.id)


def _decision(trial, patient, key, at, s1, s2):
    probabilities = [0.5, 0.5] if s1 > -3 else [1.0, 0.0]
    action = draw(probabilities, uniform(trial.secret, patient, key))
    state = dump({"s1": s1, "s2": s2})
    return {
        "study_id": trial.id,
        "key": key,
        "at": at,
        "source": "decision",
        "fingerprint": "0" * 24,
        "state": state,
        "inputs": state,
        "available": True,
        "allowed": "11" if s1 > -3 else "10",
        "action": action,
        "probability": probabilities[action],
        "probabilities": dump(probabilities),
        "epsilon": 1.0,
        "revision": 1,
        "received_at": at,
    }


def _store(connection, rows, utilities):
    reported = pl.Series([dump({"utility": utility}) for utility in utilities])
    flags = {"indexed": False, "imported": False, "paused": False, "delivered": True}
    bulk.add(connection, pl.DataFrame(rows).with_columns(outcome=reported, **flags))
