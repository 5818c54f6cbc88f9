"""Diagnostics of the data, which bear on the value of any policy."""

from collections.abc import Iterator

import numpy as np

from vlearn.analysis.checks.remarks import FEW_DECISIONS, listed, note, warning
from vlearn.analysis.checks.tally import Tally
from vlearn.analysis.results.findings import Diagnostic
from vlearn.analysis.sample import Sample
from vlearn.analysis.sample.block import PROBABILITY, UTILITY
from vlearn.learning.intervals import FEWEST_PATIENTS, effective_size
from vlearn.learning.propensity import LEAST
from vlearn.reporting.words import count
from vlearn.study import feature_names

SHORT = 0.2  # of the rows: so many last ones that to leave them out changes the question


def of_data(sample: Sample, tally: Tally) -> Iterator[Diagnostic]:
    """Every check of the data, in turn."""
    for check in (_calibration, _estimation, _actions, _outcomes, _follow_up, _states, _utility):
        yield from check(sample, tally)


def _calibration(sample: Sample, tally: Tally) -> Iterator[Diagnostic]:
    study, found = sample.study, tally.calibration
    overall = found.excess[:, :1]
    excess = overall if overall.max() > 0 else found.excess
    action, column = np.unravel_index(excess.argmax(), excess.shape)
    if excess[action, column] > 0:
        names = ["", *feature_names(study.variables) * 2, "the previous action"]
        mean, error = 1 + found.means[action, 0], found.errors[action, 0]
        fault = (
            f"varies with {names[column]} and should not. They are wrong in some states, as when "
            "an app overrides the draw; log the probability that was really used, or remove the "
            "column and set learning.estimate_probabilities"
            if column
            else f"averages {mean:.2f} (standard error {error:.2f}) and should average 1. A "
            "probability must be that of the action taken; give a column of P(treatment) as "
            "columns.treatment_probability"
        )
        yield warning(
            "probability_mismatch",
            f"The probabilities do not match the actions: where {study.actions[action]!r} was on "
            f"offer, 1{{taken}} / probability {fault}.",
        )
    if bounded := tally.repaired[PROBABILITY]:
        yield note(
            "bounded_weights",
            f"In {count(bounded, 'row')} the probability was below {sample.least_probability:.2g} "
            "and was raised to that, so that no one row decides the result.",
        )


def _estimation(sample: Sample, tally: Tally) -> Iterator[Diagnostic]:
    if not (rows := sample.rows.estimated_probabilities):
        return
    yield warning(
        "unmeasured_confounding",
        f"The probabilities of {count(rows, 'row')} were estimated from the "
        "state by logistic regression. The result assumes no unmeasured confounding: that nothing "
        "outside the state swayed both the action and what followed. No data can confirm this.",
    )
    if (share := tally.unlikely.max() / rows) > 0.05:
        yield warning(
            "poor_overlap",
            f"In {share:.0%} of the rows with estimated probabilities, "
            f"{sample.study.actions[tally.unlikely.argmax()]!r} has a chance below {LEAST:.0%}. "
            "The data says next to nothing of taking it there; bar it there under [rules].",
        )


def _actions(sample: Sample, tally: Tally) -> Iterator[Diagnostic]:
    counts = zip(sample.study.actions, tally.chosen, strict=True)
    if unseen := [action for action, taken in counts if not taken]:
        yield warning(
            "unseen_action",
            f"No usable row with a choice took {listed(unseen, 'or')}, so the data says nothing "
            "of the effect, and a policy's probability for it is not learned.",
        )


def _outcomes(sample: Sample, tally: Tally) -> Iterator[Diagnostic]:
    rows, actions = sample.rows, sample.study.actions
    missing = np.array([rows.missing_outcomes[action] for action in actions])
    taken = np.array([rows.actions[action] for action in actions])
    # Each patient's latest outcome may simply not be due yet.
    if missing.sum() <= tally.patients:
        return
    overall, rates = missing.sum() / taken.sum(), missing / np.maximum(taken, 1)
    others = (missing.sum() - missing) / np.maximum(taken.sum() - taken, 1)
    spread = 1 / np.maximum(taken, 1) + 1 / np.maximum(taken.sum() - taken, 1)
    excess = rates - others - np.maximum(3 * np.sqrt(overall * (1 - overall) * spread), 0.05)
    if excess[worst := int(excess.argmax())] > 0:
        yield warning(
            "missing_outcomes",
            f"The outcome is missing after {rates[worst]:.0%} of {actions[worst]!r} and after "
            f"{others[worst]:.0%} of the other actions. If being missing says something of the "
            "outcome, the comparison is biased; try a range of values for the outcome's `missing`.",
        )
    elif overall > 0.2:
        yield note(
            "missing_outcomes",
            f"{overall:.0%} of the outcomes are missing. The result assumes that being missing "
            "says nothing of them; try a range of values for the outcome's `missing`.",
        )


def _follow_up(sample: Sample, tally: Tally) -> Iterator[Diagnostic]:
    lengths, withdrawn = np.array(list(sample.follow_up.values())), tally.withdrawn
    if not sample.by_patient:
        yield warning(
            "few_patients",
            f"With {count(len(lengths), 'patient')} (fewer than {FEWEST_PATIENTS}), periods of "
            "time stand in for patients, in the intervals and in what is held out. The result "
            "speaks for these patients only.",
        )
    elif (equal := effective_size(lengths.astype(float))) < len(lengths) / 2:
        yield note(
            "unequal_follow_up",
            f"Follow-up runs from {lengths.min():,} to {lengths.max():,} rows a patient. Each row "
            f"counts the same, so the {len(lengths):,} patients say as much as {equal:.0f} with "
            "equal follow-up; the intervals allow for that.",
        )
    if withdrawn and sample.study.exit_utility is None and sample.study.discount:
        yield Diagnostic(
            code="dropout",
            severity="warning" if withdrawn > len(lengths) / 5 else "note",
            message=f"{count(withdrawn, 'patient')} withdrew. Values assume that they would have "
            "fared like those who stayed, so a policy pays nothing for driving patients away; set "
            "exit_utility to make it pay.",
        )
    if sample.from_file and tally.unfinished >= SHORT * (sample.terms + tally.unfinished):
        yield warning(
            "short_episodes",
            f"Each patient's last row has no next state, so {count(tally.unfinished, 'row')} of "
            f"{sample.rows.total:,} were left out with their outcomes, the final ones among them. "
            "If a patient's part ends there, set exit_utility = 0 and columns.withdrawn.",
        )


def _states(sample: Sample, tally: Tally) -> Iterator[Diagnostic]:
    names = np.array(feature_names(sample.study.variables))
    if (fixed := tally.varied == 0).any():
        yield note(
            "constant_variable",
            f"{listed(names[fixed].tolist())} never changed in the rows used, so nothing can be "
            "learned of the effect.",
        )
    fenced = {name: rows for name, rows in tally.repaired.items() if name in sample.study.variables}
    wild = dict(zip(names.tolist(), (tally.far * ~fixed).tolist(), strict=True))
    wild = {name: rows for name, far in wild.items() if (rows := max(far, fenced.get(name, 0)))}
    if wild:
        yield note(
            "wild_state",
            f"{count(sum(wild.values()), 'value')} of {listed(list(wild), 'or')} lay far outside "
            "the others, and counted as a bound. If it is a fault, set min and max under [state].",
        )


def _utility(sample: Sample, tally: Tally) -> Iterator[Diagnostic]:
    cure = "Correct it if it is a fault, or bound the utility with clip() or log()."
    if wild := tally.repaired[UTILITY]:
        yield warning(
            "wild_utility",
            f"In {count(wild, 'row')} the utility lay far outside the other patients' range, and "
            f"counted as the edge of that range. {cure}",
        )
    if sample.terms < FEW_DECISIONS:
        return
    if min(tally.utilities) == max(tally.utilities):
        yield warning(
            "constant_utility",
            f"The utility is {tally.utilities[0]:g} in every row, so all policies look alike. "
            "Check the utility and the outcome's column.",
        )
        return
    terms = sample.subsample.transitions
    utility = terms.utility[~terms.terminal | (sample.study.discount == 0)]
    if len(utility) >= FEW_DECISIONS and not wild:
        shrunk = utility / (np.abs(utility).max() or 1.0)
        if (squares := (shrunk - shrunk.mean()) ** 2).max() > squares.sum() / 2 > 1e-20:
            message = f"One row holds most of the utility's variance, and sways every value. {cure}"
            yield warning("wild_utility", message)
