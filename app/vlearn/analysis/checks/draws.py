"""The checks of a log that every result runs: fits, values and effects alike.

Nothing that was known before a draw can predict it, and neither can the absence of its outcome,
unless the action has a hand in that. So one score test serves for both.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtri

from vlearn.analysis.checks.remarks import warning
from vlearn.analysis.results.findings import Diagnostic
from vlearn.arrays import Bools, Floats
from vlearn.inference.calibration import SURE, TOLERANCE, Calibration
from vlearn.inference.excursion import LARGEST
from vlearn.reporting.words import count, percent
from vlearn.study import Inputs, Log, Study, encode, feature_names
from vlearn.study.data.runs import changes

MISSING_LEVEL = 0.02  # a stricter test would pass over more bias; a looser one, cry wolf
LEAST_IMBALANCE = 0.002  # in the share of outcomes missing; only a huge log can show less
SURE_OF_TIME = 3.3  # standard errors; a change of allocation is common, and the tests are few
TIMES = ["the time in the study", "the date"] * 2


@dataclass(frozen=True)
class DrawSums:
    """Sums over some patients' draws. The columns are those that `_causes` names."""

    probabilities: Calibration
    reporting: Calibration  # the same columns, times whether the outcome is missing
    weights: Floats  # [2, actions]: Σ 1/p over the draws, and over those with no outcome
    biased: int  # see `Log.biased`

    @classmethod
    def of(
        cls,
        study: Study,
        log: Log,
        inputs: Inputs,
        offered: Bools,
        probability: Floats,
        missing: Bools,
    ) -> Self:
        """`offered` is all false where nothing was drawn. An unknown probability is NaN."""
        rows, actions = np.flatnonzero(offered.any(axis=1)), len(study.actions)
        known = _known_before(study, log, inputs, probability)[rows]
        action, chance, offered = log.action[rows], probability[rows], offered[rows]
        logged = ~np.isnan(chance)
        rates = np.bincount(action[~logged], minlength=actions) / max((~logged).sum(), 1)
        chance = np.where(logged, chance, rates[action])
        patient, lost = log.patient[rows], missing[rows] * 1.0
        # Patients differ in how often they report, which is noise to this test.
        unusual = lost - np.bincount(patient, lost)[patient] / np.bincount(patient)[patient]
        return cls(
            Calibration.of(action[logged], chance[logged], offered[logged], known[logged]),
            Calibration.of(action, chance, offered, known * unusual[:, None]),
            np.array([np.bincount(action, one / chance, actions) for one in (1, lost)], float),
            0 if log.biased is None else int(log.biased[rows].sum()),
        )

    @property
    def missing_shares(self) -> Floats:
        """[actions]: the share of outcomes that would be missing if it were always taken."""
        return np.asarray(self.weights[1] / np.maximum(self.weights[0], 1))


def of_probabilities(study: Study, sums: DrawSums) -> Iterator[Diagnostic]:
    """Whether the actions were taken as often as their probabilities say, at all times."""
    if sums.biased:
        yield warning(
            "probability_mismatch",
            f"{count(sums.biased, 'scheduled decision')} from before an upgrade may have a biased "
            "probability, and so may comparisons. Whether an entry of a schedule was kept then "
            "depended on its draw.",
        )
    found, causes = sums.probabilities, _causes(study)
    limits = [SURE_OF_TIME if cause in TIMES else SURE for cause in causes]
    scores = np.abs(found.scores) * (np.abs(found.scores) > limits)
    scores *= np.abs(found.means) > TOLERANCE
    if not scores.any():
        return
    action, column = _worst(scores)
    name, mean = f"“{study.actions[action]}”", found.means[action, 0]
    fault = (
        f"In some states or at some times, {name} was given more often than logged, and in others "
        f"less: the gap varies with {causes[column]}. Log the probability that was really used, as "
        "after a change of allocation or when an app overrides the draw"
        if column
        else f"{name} was given {'more' if mean > 0 else 'less'} often than its logged "
        f"probabilities say ({1 + mean:.2f} times as often). A probability must be that of the "
        "action taken: give a column of P(treatment) as columns.treatment_probability, and check "
        "that no rows were dropped for their action"
    )
    yield warning(
        "probability_mismatch",
        f"The probabilities do not match the actions, so comparisons may be biased. {fault}.",
    )


def of_reporting(study: Study, sums: DrawSums, lag: int = 0) -> Iterator[Diagnostic]:
    """Whether the action changes which outcomes are reported, overall or in some states."""
    found, causes = sums.reporting, _causes(study)
    tests = 1 if len(study.actions) == 2 else len(study.actions)
    limits = [-ndtri(MISSING_LEVEL / 2 / tests)] + [SURE] * (len(causes) - 1)
    scores = np.abs(found.scores) * (np.abs(found.scores) > limits)
    scores *= np.abs(found.means) > LEAST_IMBALANCE
    if not scores.any():
        return
    action, column = _worst(scores)
    draws, lost = np.delete(sums.weights, action, axis=1).sum(axis=1)
    others = "the other actions" if tests > 1 else f"“{study.actions[1 - action]}”"
    varies = f", and the gap varies with {causes[column]}" * (column > 0)
    yield warning(
        "missing_outcomes",
        f"The outcome{f' at lag {lag}' * (lag > 0)} is missing after "
        f"{percent(sums.missing_shares[action])} of decisions for “{study.actions[action]}” and "
        f"{percent(lost / max(draws, 1))} of those for {others}{varies}. The action changes which "
        "outcomes are seen, so comparisons may be biased.",
    )


def _worst(scores: Floats) -> tuple[int, int]:
    """An action and a column. An overall fault comes first, and of two actions the treatment."""
    scores = scores[:, :1] if scores[:, 0].any() else scores
    action, column = np.unravel_index(scores.argmax(), scores.shape)
    return 1 if len(scores) == 2 else int(action), int(column)


def _causes(study: Study) -> list[str]:
    features = feature_names(study.variables)
    return ["", *TIMES[:2], *features, *TIMES[2:], *features, "the previous action"]


def _known_before(study: Study, log: Log, inputs: Inputs, probability: Floats) -> Floats:
    """[rows, columns]: 1, the standardized times and features, their squares, the last draw."""
    x = np.c_[inputs["clock.decision"], log.time, encode(study.variables, inputs)]
    known = ~np.isnan(x)
    count = np.maximum(known.sum(axis=0), 1)
    x = np.nan_to_num(x).clip(-LARGEST, LARGEST)
    centred = (x - x.sum(axis=0) / count) * known
    spread = np.sqrt((centred**2).sum(axis=0) / count)
    varies = spread > 1e-9 * np.abs(x).max(axis=0, initial=0)
    z = (centred / np.where(varies, spread, np.inf)).clip(-4, 4)
    draw = np.nan_to_num(1 - probability) * np.where(log.action > 0, 1, -1)
    previous = np.roll(draw, 1) * ~changes(log.patient)
    return np.asarray(np.c_[np.ones(len(log)), z, (z**2 - 1) * varies * known, previous])
