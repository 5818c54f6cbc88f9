"""Reasons to doubt an effect, beyond those of `checks.draws`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from vlearn.analysis.checks import wild
from vlearn.analysis.checks.draws import DrawSums
from vlearn.analysis.checks.wild import UsualRange
from vlearn.analysis.effects.rows import RandomizedRows, missing_at
from vlearn.inference.excursion import Excursion
from vlearn.reporting.estimates import Estimate
from vlearn.reporting.words import count, exact, number
from vlearn.study import Study, resolve

FEWEST_EVENTS = 10  # in each group, below which the interval of a ratio is too narrow
FEWEST_EFFECTIVE_PATIENTS = 4
FEWEST_OF_MANY = 6  # behind one term, where the other terms have far more
MOST_SHIFT, MOST_WIDENING = 1.0, 1.5  # by wild values: in standard errors, and of them
NAMED = 3


def of_fit(fit: Excursion, subject: str, terms: Sequence[str], ratio: bool) -> Iterator[str]:
    """Whether the sandwich has enough to go on."""
    if ratio and (events := fit.extent.outcomes.min()) < FEWEST_EVENTS:
        yield (
            f"For {subject}, the outcomes of one group add up to only {events:.3g}: too few "
            "events for the interval of a ratio to hold."
        )
    fewest = (
        FEWEST_OF_MANY if fit.extent.patients >= 4 * FEWEST_OF_MANY else FEWEST_EFFECTIVE_PATIENTS
    )
    if (few := fit.effective_patients < fewest).any():
        names = ", ".join(name for name, thin in zip(terms, few, strict=True) if thin)
        patients = max(int(fit.effective_patients[few].max()) + 1, FEWEST_EFFECTIVE_PATIENTS)
        yield (
            f"For {subject}, the estimate ({names}) rests on fewer than {patients} patients in "
            "effect, so its interval may be too narrow."
        )


def draws_at_lag(block: RandomizedRows, study: Study, lag: int) -> DrawSums:
    inputs = resolve(study, block.log, doses=False)
    missing = missing_at(block, lag)
    return DrawSums.of(study, block.log, inputs, block.offered, block.probability, missing)


class WildValue(NamedTuple):
    name: str
    value: float
    where: str  # the patient and the row


def find_wild(block: RandomizedRows, ranges: Mapping[str, UsualRange]) -> list[WildValue]:
    log = block.log

    def where(row: int) -> str:
        places = [f"patient {log.patients[log.patient[row]]}"]
        places += [] if log.file_row is None else [f"row {log.file_row[row]}"]
        if log.indexed[row]:
            return ", ".join([*places, f"time {log.time[row]:g}"])
        return ", ".join([*places, f"{datetime.fromtimestamp(log.time[row], UTC):%F %H:%M} UTC"])

    return [
        WildValue(name, float(block.values[name][row]), where(row))
        for name, usual in ranges.items()
        for row in np.flatnonzero(usual.outside(block.values[name], wild.FAR) & ~log.pilot).tolist()
    ]


def without_wild(
    block: RandomizedRows, ranges: Mapping[str, UsualRange], outcome: str
) -> RandomizedRows:
    far = {name: usual.outside(block.values[name], wild.FAR) for name, usual in ranges.items()}
    outcomes = np.where(far.pop(outcome, False), np.nan, block.outcome)
    return replace(block, outcome=outcomes, known=~np.any([~block.known, *far.values()], axis=0))


def swayed(all_rows: Sequence[Estimate], tame_rows: Sequence[Estimate]) -> bool:
    """Whether the wild values move an estimate, or change the width of its interval."""
    return len(all_rows) != len(tame_rows) or any(
        abs(one.estimate - tame.estimate) > MOST_SHIFT * tame.standard_error
        or one.standard_error > MOST_WIDENING * tame.standard_error
        or tame.standard_error > MOST_WIDENING * one.standard_error
        for one, tame in zip(all_rows, tame_rows, strict=True)
    )


def describe_wild(found: Sequence[WildValue], ranges: Mapping[str, UsualRange], named: bool) -> str:
    """Unless `named`, it gives no patient and no value of theirs."""
    sentences = []
    for name, usual in ranges.items():
        own = sorted((one for one in found if one.name == name), key=lambda one: -abs(one.value))
        examples = [f"{exact(one.value)} ({one.where})" for one in own[:NAMED]]
        examples += [f"and {len(own) - NAMED:,} more"] * (len(own) > NAMED)
        sentences.append(
            f"In {count(len(own), 'row')}, {name} is far outside its usual range of "
            f"{number(usual.low)} to {number(usual.high)}" + f": {'; '.join(examples)}" * named
        )
    return f"{'. '.join(sentences)}."
