"""A small trial as rows of text, and the ways to write it down."""

import csv
import io
from datetime import datetime, timedelta

import numpy as np

from vlearn.study import Study

STUDY = Study.parse(
    {
        "name": "walks",
        "actions": ["none", "walk"],
        "discount": 0.5,
        "state": {"steps": {"min": 0}, "glucose": {}, "place": {"levels": ["home", "café"]}},
        "learning": {"automatic": False},
    }
)
PATIENTS = ("007", "12e345", "8", "José")


def trial(decisions=12):
    """Rows in the order of a log, on days up to the 13th and beyond."""
    random = np.random.default_rng(0)
    rows = []
    for patient in PATIENTS:
        for number in range(decisions):
            available = random.random() < 0.85
            walk = available and random.random() < 0.6
            at = datetime.fromisoformat("2025-03-10 09:30") + timedelta(hours=13 * number)
            rows.append(
                {
                    "patient": patient,
                    "time": str(at),
                    "steps": str(random.integers(0, 9000)),
                    "glucose": str(round(random.normal(150, 30), 2)),
                    "place": str(random.choice(["home", "café"])),
                    "action": "walk" if walk else "none",
                    "probability": "0.6" if walk else "0.4" if available else "1",
                    "available": str(available).upper(),
                    "utility": str(random.normal()),
                }
            )
    return rows


def to_csv(rows, **dialect):
    text = io.StringIO()
    writer = csv.DictWriter(text, rows[0], **{"lineterminator": "\n"} | dialect)
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def edited(rows, **changes):
    """Each change is a function of the cell, or a value for the whole column; None removes it."""
    rows = [dict(row) for row in rows]
    for row in rows:
        for name, change in changes.items():
            row[name] = change(row[name]) if callable(change) else change
            if change is None:
                del row[name]
    return rows


def with_cell(rows, number, **cells):
    """`number` is the row's in a spreadsheet, where the header is row 1."""
    return [row | cells if place == number else row for place, row in enumerate(rows, 2)]


def contents(log):
    """All that a fit reads, in a form that compares with ==."""
    names = ("patient", "time", "indexed", "action", "probability", "available", "allowed")
    arrays = {name: getattr(log, name) for name in (*names, "source", "withdrawn")}
    arrays |= {**log.state, **log.outcome}
    spelt = {name: list(map(repr, array.tolist())) for name, array in arrays.items()}
    return spelt | {"patients": log.patients}
