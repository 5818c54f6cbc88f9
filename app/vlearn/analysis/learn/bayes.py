"""The default search: fit the hierarchical model by sums over blocks, and without each fold."""

from collections.abc import Container, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from vlearn.analysis.learn.fitted import Cohort, Fitted
from vlearn.analysis.learn.rows import beliefs_of, layout_of, rows_of
from vlearn.analysis.sample import Block, Sample
from vlearn.arrays import Floats
from vlearn.blocks import add
from vlearn.learning.bases import thinning
from vlearn.learning.bayes import priors
from vlearn.learning.bayes.advantage import advantage
from vlearn.learning.bayes.model import Model, Moments
from vlearn.learning.bayes.regression import Patients, Posterior, Prior, regress, regress_mixed
from vlearn.learning.bayes.rows import Rows
from vlearn.learning.bayes.transition import Pairs
from vlearn.study import Study

COHORT = 200  # patients; so many show how much patients differ, so the others need not be held
MOVED_ROWS = 1_000  # whose next states are moved; the whole log still gives the effects


class _Target(NamedTuple):
    """What `Patients.fit` takes."""

    residual: Floats
    prior: Prior
    noise: float


@dataclass(frozen=True)
class _Sums:
    """Of some patients of one fold. They add up."""

    moments: Moments
    names: list[str]
    patients: list[Patients]


def fit_model(sample: Sample, study: Study, folds: int) -> list[Fitted]:
    """From all the rows, and then without each of `folds`. Each learns its own variances."""
    after_exit = None if study.exit_utility is None else (1 - study.discount) * study.exit_utility
    some, basis = rows_of(sample.subsample, study), study.estimator.basis or "forecast"
    model = Model.of(some, layout_of(study), basis, after_exit, beliefs_of(study))
    cohort, left_out = sample.drawn(0, COHORT), [None, *range(folds)]
    everyone = len(cohort) == len(sample.patients)
    if everyone and len(some) == sample.terms:
        by_fold = _by_fold(model, some, sample.subsample)
    else:
        by_fold = sample.blocks.sum(_cohort_sums, study, model, cohort)

    prior, size = model.baseline_prior + model.effects.prior, model.known + 1
    moments, found = list[Moments](), list[tuple[Posterior, Prior]]()
    # The fit to all the folds comes last, since only its patients' sums are kept.
    for fold in reversed(left_out):
        sums = _without(by_fold, fold)
        patients, gram = Cohort.of(sums.names, sums.patients), sums.moments.gram[:size, :size]
        moments.insert(0, sums.moments)
        found.insert(0, regress_mixed(gram, patients.sums, prior, model.own_prior, gram[0, 0]))
    if not everyone:
        targets = [_Target(utility.residual, own, utility.noise) for utility, own in found]
        by_fold, explained = sample.blocks.sum(_all_sums, study, model, targets)
        moments = [_without(by_fold, fold).moments for fold in left_out]
        found = [
            (regress(one.gram[:size, :size] - taken, rough.prior, rough.noise, one.gram[0, 0]), own)
            for one, taken, (rough, own) in zip(moments, explained, found, strict=True)
        ]

    pairs, fits = Pairs.of(model, some[thinning(len(some), MOVED_ROWS)]), []
    settings = study.action_floor, study.discount, study.estimator.value_penalty
    for fold, total, (utility, own) in zip(left_out, moments, found, strict=True):
        kept = pairs.without(fold)
        worth = advantage(model, total, utility, kept, sample.start, *settings)
        fits.append(
            Fitted(
                study,
                model,
                utility,
                own,
                worth,
                kept,
                total.quieted,
                patients if fold is None else None,
            )
        )
    return fits


def departures(sample: Sample, fitted: Fitted) -> list[tuple[str, Floats]]:
    """Each patient's own part of the advantage, as [1 + features, actions - 1].

    It is their own effect on the utility, plus that on the value of the next state.
    """
    model, found, cohort = fitted.model, fitted.advantage, fitted.cohort
    assert cohort
    targets = [_Target(fitted.residual, fitted.own, fitted.utility.noise)]
    if found.residual is not None:
        prior = model.own_prior.narrowed(priors.DELAYED * np.sqrt(found.noise))
        later = cohort.sums.fit(found.residual, prior, found.noise, learn=True).prior
        targets.append(_Target(found.residual, later, found.noise))
    if len(cohort.names) == len(sample.patients):
        return _own_effects(model, cohort, targets)
    return sample.blocks.sum(_departures, fitted.study, model, targets)


def _own_effects(
    model: Model, cohort: Cohort, targets: Sequence[_Target]
) -> list[tuple[str, Floats]]:
    means = np.sum([cohort.sums.fit(*target).means for target in targets], axis=0)
    tables = model.own.table(means[:, 1:], 1 + model.features)[..., 1:]
    return list(zip(cohort.names, tables, strict=True))


def _departures(
    block: Block, study: Study, model: Model, targets: Sequence[_Target]
) -> list[tuple[str, Floats]]:
    if not len(block.terms):
        return []
    rows = rows_of(block, study)
    patients = model.sums(rows, np.transpose([one.residual for one in targets]))[1]
    each = [one._replace(residual=np.eye(len(targets))[n]) for n, one in enumerate(targets)]
    return _own_effects(model, Cohort(_names(block, rows), patients), each)


def _without(by_fold: dict[int, _Sums], fold: int | None) -> _Sums:
    return reduce(add, [one for key, one in by_fold.items() if key != fold] or by_fold.values())


def _by_fold(model: Model, rows: Rows, block: Block) -> dict[int, _Sums]:
    found = {}
    for fold in np.unique(rows.fold).tolist():
        moments, patients = model.sums(some := rows[rows.fold == fold])
        found[fold] = _Sums(moments, _names(block, some), [patients])
    return found


def _names(block: Block, rows: Rows) -> list[str]:
    return [block.chain.log.patients[one] for one in np.unique(rows.patient)]


def _cohort_sums(
    block: Block, study: Study, model: Model, cohort: Container[str]
) -> dict[int, _Sums]:
    block = block.of_patients(cohort)
    return _by_fold(model, rows_of(block, study), block) if len(block.terms) else {}


def _all_sums(
    block: Block, study: Study, model: Model, targets: Sequence[_Target]
) -> tuple[dict[int, _Sums], tuple[Floats, ...]]:
    """By fold; and for each fit, what the own coefficients of its patients explain."""
    by_fold = _by_fold(model, rows_of(block, study), block) if len(block.terms) else {}
    explained = np.zeros((len(targets), model.known + 1, model.known + 1))
    for fold, one in by_fold.items():
        patients = one.patients[0].first(model.known + 1)
        for place, target in enumerate(targets):
            if place != 1 + fold:
                explained[place] += patients.explained(patients.fit(*target).ridges)
    return {fold: _Sums(one.moments, [], []) for fold, one in by_fold.items()}, tuple(explained)
