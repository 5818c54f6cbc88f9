"""A large Oralytics-like trial, written straight into a database for the other benchmarks."""

from contextlib import closing
from pathlib import Path

import numpy as np
import polars as pl

import vlearn
from examples.oralytics import Brushers
from vlearn.service import studies
from vlearn.service.access import COMMAND_LINE
from vlearn.service.context import Service
from vlearn.service.fitting import fits
from vlearn.service.fitting.worker import Worker
from vlearn.storage.records import patients as patient_rows
from vlearn.storage.transfer import bulk
from vlearn.storage.values import DAY, SECOND, now
from vlearn.study import unroll
from vlearn.study.memory import Memory

STUDY = vlearn.Study.load(Path(__file__).parents[2] / "examples" / "oralytics.toml").amended(
    {"name": "large", "duration": "1000d", "learning": {"automatic": False}}
)
GROUP = 100_000  # rows to a transaction


def patient_name(number):
    return f"p{number:06}"


def fill(database_url, patients, decisions_each):
    """Create the study `large`, with simulated rows at its starting probabilities until now."""
    step = max(GROUP // decisions_each, 1)
    with closing(Service(database_url)) as service:
        studies.create(service, COMMAND_LINE, STUDY)
        for first in range(0, patients, step):
            count = min(step, patients - first)
            log = vlearn.play(STUDY, Brushers, patients=count, decisions=decisions_each, seed=first)
            zones = log.zone[::decisions_each]
            group = [
                patient_rows.Patient(patient_name(number), timezone=log.zones[zone])
                for number, zone in enumerate(zones, first)
            ]
            with service.writing(STUDY.name, slow=True) as (connection, trial):
                ids = patient_rows.enrol(connection, trial.id, group)
                owners = np.array([ids[one.name] for one in group])[log.patient]
                bulk.add(connection, _rows(log).with_columns(study_id=trial.id, patient_id=owners))
        with service.database.write(slow=True) as connection:
            if not service.database.is_sqlite:
                connection.exec_driver_sql("ANALYZE")  # as autovacuum would have by now


def refit(database_url):
    """Run one fit of the study in this process, as a worker would."""
    with closing(Service(database_url)) as service:
        fit = fits.request(service, COMMAND_LINE, STUDY.name)
        Worker(service).run_one()
        fit = fits.describe(service, STUDY.name, fit.id)
    assert fit.status == "succeeded", fit.reason
    return fit


def _rows(log):
    at, inputs = (log.time * SECOND).astype(np.int64), unroll(STUDY, log).inputs
    at += ((now() - at.max()) // DAY) * DAY
    documents = {
        "state": log.state,
        "inputs": {name: inputs[name] for name in Memory(STUDY).recorded},
        "outcome": log.outcome,
    }
    return pl.DataFrame(
        {"at": at, "zone": pl.Series(log.zones).gather(log.zone), "action": log.action}
        | {
            name: pl.DataFrame(one).to_struct().struct.json_encode()
            for name, one in documents.items()
        }
    ).with_columns(
        key=pl.col("at").cast(pl.String),
        received_at="at",
        source=pl.lit("decision"),
        fingerprint=pl.lit("0" * 24),
        allowed=pl.lit("11"),
        probabilities=pl.lit("[0.5,0.5]"),
        probability=0.5,
        epsilon=1.0,
        revision=1,
        **dict.fromkeys(("available", "delivered"), True),
        **dict.fromkeys(("indexed", "imported", "paused"), False),
    )
