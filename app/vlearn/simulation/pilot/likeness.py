"""The pilot beside simulated copies of it, so that the user can judge the world."""

from contextlib import suppress

import numpy as np

from vlearn.analysis.effects import marginal_effects
from vlearn.arrays import Floats
from vlearn.errors import NotEnoughData
from vlearn.reporting import words
from vlearn.reporting.estimates import Frozen
from vlearn.reporting.html import fragment
from vlearn.reporting.tables import Table
from vlearn.simulation.custom.checked import CheckedWorld
from vlearn.simulation.methods import Method, Ruled, constant
from vlearn.simulation.pilot.source import Pilot
from vlearn.simulation.plan import Plan, check_count
from vlearn.simulation.trial import run_trial
from vlearn.simulation.worlds import World
from vlearn.study.data.log import NO_ARM
from vlearn.study.data.runs import changes

LOWEST = "Zeros, or the lowest value"
SHARES = (LOWEST, "Variance between patients", "Available", "Outcomes missing", "Left early")


class Figure(Frozen):
    pilot: float
    copies: float
    """Their mean."""
    low: float
    high: float
    """Nine in ten copies lie from `low` to `high`."""


class Likeness(Frozen):
    study: str
    outcome: str
    copies: int
    figures: dict[str, Figure]

    def table(self) -> Table:
        rows = []
        for name, one in self.figures.items():
            say = words.percent if name in SHARES else words.number
            spread = f"{say(one.low)} to {say(one.high)}"
            rows.append([name, say(one.pilot), say(one.copies), spread])
        hint = (
            f"The outcome is {self.outcome}. The copies have the pilot's size, rates of treatment "
            "and estimated effect. That estimate is noisy, so plan over a range of effects. "
            "Withdrawals and follow-ups are the pilot's own, whatever the actions."
        )
        title = (
            f"The pilot beside {self.copies:,} simulated {'copy' if self.copies == 1 else 'copies'}"
        )
        return Table(title, ["", "Pilot", "Copies", "Nine in ten copies"], rows, hint)

    def __str__(self) -> str:
        return "\n".join(self.table().lines())

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return fragment("tables.html", title=f"Likeness: {self.study}", tables=[self.table()])


def compare(pilot: Pilot, world: World, copies: int, seed: int) -> Likeness:
    check_count("copies", copies, 1)
    check_count("seed", seed, 0)
    study = pilot.study.amended({"duration": None})
    plan, has_arms = Plan.of(study, world), (pilot.log.arm != NO_ARM).any()
    method = Method(study) if has_arms else Ruled(study, constant(pilot.rates))
    logs = (
        run_trial(CheckedWorld(study, world), method, plan, (seed, n)).log for n in range(copies)
    )
    found = [_measures(Pilot(study, log)) for log in logs]
    figures = {}
    for name, own in _measures(pilot).items():
        values = np.array([one.get(name, np.nan) for one in found])
        if len(values := values[np.isfinite(values)]) and np.isfinite(own):
            low, high = np.quantile(values, [0.05, 0.95])
            figures[name] = Figure(pilot=own, copies=values.mean(), low=low, high=high)
    outcome = pilot.regression.outcome.text
    return Likeness(study=study.name, outcome=outcome, copies=copies, figures=figures)


def _measures(of: Pilot) -> dict[str, float]:
    found, log = {}, of.log
    ratio = " (log ratio)" * (of.regression.scale == "ratio")
    with suppress(NotEnoughData):
        for one in marginal_effects(of.study, log).marginal:
            found[f"Effect of “{one.action}”{ratio}"] = one.estimate
            found[f"Standard error for “{one.action}”"] = one.standard_error
    if (known := ~of.rows.missing).any():
        found |= _of_outcome(np.where(known, of.rows.outcome, np.nan), of)
    return found | {
        "Available": log.available.mean(),
        "Outcomes missing": of.rows.missing.mean(),
        "Left early": of.left.mean(),
        "Decisions for each patient": of.lengths.mean(),
    }


def _of_outcome(outcome: Floats, of: Pilot) -> dict[str, float]:
    known, patient = ~np.isnan(outcome), of.log.patient
    values, own = outcome[known], patient[known]
    levels = np.bincount(own, values) / np.bincount(own).clip(1)
    variance, centred = values.var() or np.nan, outcome - values.mean()
    pairs = (centred[1:] * centred[:-1])[known[1:] & known[:-1] & ~changes(patient)[1:]]
    return {
        "Mean outcome": values.mean(),
        "Standard deviation": values.std(),
        LOWEST: np.mean(values == values.min()),
        "Serial correlation": pairs.mean() / variance if len(pairs) else np.nan,
        "Variance between patients": levels[own].var() / variance,
    }
