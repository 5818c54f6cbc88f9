"""Diagnostics of the data, which bear on the value of any policy."""

from collections.abc import Iterator

import numpy as np

from vlearn.analysis.checks import draws, wild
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
    for check in (_probabilities, _estimation, _actions, _outcomes, _follow_up, _wild, _utility):
        yield from check(sample, tally)


def _probabilities(sample: Sample, tally: Tally) -> Iterator[Diagnostic]:
    yield from draws.of_probabilities(sample.study, tally.draws)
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
    yield from draws.of_reporting(sample.study, tally.draws)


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


def _wild(sample: Sample, tally: Tally) -> Iterator[Diagnostic]:
    if gross := wild.exceeded(tally.extremes, wild.GROSS):
        yield warning(
            "wild_values",
            f"Several patients have values of {listed(list(gross))} far outside the others' range, "
            "as when phones send another unit, and they sway the result. Correct the values or "
            "exclude those patients; if the values are real, use their log().",
        )
    names = np.array(feature_names(sample.study.variables))
    if (fixed := tally.varied == 0).any():
        yield note(
            "constant_variable",
            f"{listed(names[fixed].tolist())} never changed in the rows used, so nothing can be "
            "learned of the effect.",
        )
    fenced = {name: rows for name, rows in tally.repaired.items() if name in sample.study.variables}
    far = dict(zip(names.tolist(), (tally.far * ~fixed).tolist(), strict=True))
    far = {name: rows for name, count in far.items() if (rows := max(count, fenced.get(name, 0)))}
    if far:
        yield note(
            "wild_state",
            f"{count(sum(far.values()), 'value')} of {listed(list(far), 'or')} lay far outside "
            "the others, and counted as a bound. If it is a fault, set min and max under [state].",
        )


def _utility(sample: Sample, tally: Tally) -> Iterator[Diagnostic]:
    cure = "Correct it if it is a fault, or bound the utility with clip() or log()."
    if bounded := tally.repaired[UTILITY]:
        yield warning(
            "wild_utility",
            f"In {count(bounded, 'row')} the utility lay far outside the other patients' range, "
            f"and counted as the edge of that range. {cure}",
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
    if len(utility) >= FEW_DECISIONS and not bounded:
        shrunk = utility / (np.abs(utility).max() or 1.0)
        if (squares := (shrunk - shrunk.mean()) ** 2).max() > squares.sum() / 2 > 1e-20:
            message = f"One row holds most of the utility's variance, and sways every value. {cure}"
            yield warning("wild_utility", message)
