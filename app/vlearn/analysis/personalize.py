"""A policy for each patient with enough data, and the count of fits that sets their ε."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from vlearn.analysis.fanout import fan_out
from vlearn.analysis.learn import make_equation
from vlearn.analysis.policy import Personal, Policy
from vlearn.analysis.promotion import is_intact
from vlearn.analysis.sample import Sample
from vlearn.arrays import Bools, Floats, Ints
from vlearn.learning.bases import thinned
from vlearn.learning.batches import Mapper, batches
from vlearn.learning.own import Histories, own_policies
from vlearn.learning.personal import PRIOR_ROWS, SHARPNESS, shrunk_policies

# A random part of a large study stands for its cohort, and is fitted whether it has news or not.
COHORT_PATIENTS, COHORT_ROWS = 100, 20_000


@dataclass(frozen=True)
class Version:
    """The policies that serve together."""

    policy: Policy
    personal: Mapping[str, Personal]  # by patient name


def personalize(
    sample: Sample, policy: Policy, serving: Version | None, mapper: Mapper = fan_out
) -> dict[str, Personal]:
    """By patient name. k is what it will be if this fit is promoted."""
    study, log, terms = sample.study, sample.chain.log, sample.transitions
    earlier = [serving.personal.get(name) if serving else None for name in log.patients]
    counts = _counts(sample, earlier)
    if not counts:
        return {}
    digests = _digests(sample)
    coefficients = np.tile(policy.coefficients, (len(earlier), 1, 1))
    stale = np.ones(len(earlier), dtype=bool)
    if serving and _can_carry_over(sample, serving):
        idle = {n: one for n, one in enumerate(earlier) if one and one.digest == digests[n]}
        if idle:
            stale[list(idle)] = False
            kept = np.array([one.coefficients for one in idle.values()])
            coefficients[list(idle)] = _carried_over(kept, serving.policy, policy)

    fit = _own if study.learning.personal == "own" else _shrunk
    for patient, beta in fit(sample, policy, stale[terms.patient], mapper).items():
        coefficients[patient] = beta
    return {
        log.patients[n]: Personal(
            coefficients=coefficients[n].tolist(), fits=fits, decisions=decisions, digest=digests[n]
        )
        for n, (fits, decisions) in counts.items()
    }


def _counts(sample: Sample, earlier: list[Personal | None]) -> dict[int, tuple[int, int]]:
    """For each patient with enough data: k, and how many decisions they had when it last rose."""
    log, terms = sample.chain.log, sample.transitions
    decisions = np.bincount(log.patient, minlength=len(earlier)).tolist()
    informed = np.bincount(terms.patient, terms.state.allowed[:, 1:].any(axis=1), len(earlier))
    counts = {}
    for patient, (one, made) in enumerate(zip(earlier, decisions, strict=True)):
        fits, counted = (one.fits, one.decisions) if one else (0, 0)
        if made - counted >= sample.study.learning.refit_every:
            fits, counted = fits + 1, made
        if fits and (informed[patient] or (one and made)):
            counts[patient] = fits, counted
    return counts


def _digests(sample: Sample) -> list[str]:
    """Rows are never changed, so all news of a patient shows in their number or their utility."""
    log, terms = sample.chain.log, sample.transitions
    size = len(log.patients)
    rows, used = (np.bincount(one, minlength=size).tolist() for one in (log.patient, terms.patient))
    utility = np.bincount(terms.patient, terms.utility, size).view(np.uint64).tolist()
    return [f"{a}/{b}/{c:x}" for a, b, c in zip(rows, used, utility, strict=True)]


def _can_carry_over(sample: Sample, serving: Version) -> bool:
    """Not past an amendment, and not with the trace of a patient who has since been left out."""
    log = sample.chain.log
    return (
        serving.policy.study == sample.study
        and serving.personal.keys() <= set(log.patients)
        and is_intact(serving.policy, log)
    )


def _carried_over(kept: Floats, old: Policy, new: Policy) -> Floats:
    """Policies [patients, p, actions - 1] that were stored beside `old`, to stand beside `new`.

    A shrunk one keeps its departure from the universal policy, and an own one keeps its logits.
    """
    before, after = old.scaling, new.scaling
    recode = np.diag(np.r_[1.0, after.scale / before.scale])
    recode[0, 1:] = (after.centre - before.centre) / before.scale
    if new.study.learning.personal == "shrunk":
        return np.asarray(new.coefficients + recode @ (kept - old.coefficients))
    odds = np.log(old.start) - np.log(new.start)
    carried: Floats = recode @ kept
    carried[:, 0] += odds[1:] - odds[0]
    return carried


def _shrunk(sample: Sample, policy: Policy, rows: Bools, mapper: Mapper) -> dict[int, Floats]:
    study, terms = sample.study, sample.transitions
    cohort = _cohort(terms.patient)
    some, rows = thinned(terms[np.flatnonzero(cohort)]), rows | cohort
    # Only the differences between patients rest on this value, so steadiness matters most.
    steady = {"value_penalty": PRIOR_ROWS / len(some), "weight_matrix": "whitened"}
    settings = study.model_copy(update={"estimator": study.estimator.model_copy(update=steady)})
    return shrunk_policies(
        terms if rows.all() else terms[np.flatnonzero(rows)],
        make_equation(settings, replace(some, reference=some.state[:1])),
        policy.scaling,
        np.array(policy.coefficients),
        # Q-learning's logits are the advantages themselves.
        1.0 if study.estimator.search == "ggq" else SHARPNESS,
        mapper,
    )


def _cohort(patient: Ints) -> Bools:
    """The rows of enough patients, drawn at random, to stand for them all."""
    sizes = np.bincount(patient)
    order = np.random.default_rng(0).permutation(np.flatnonzero(sizes))
    count = max(COHORT_PATIENTS, np.count_nonzero(np.cumsum(sizes[order]) <= COHORT_ROWS))
    return np.isin(patient, order[:count])


def _own(sample: Sample, policy: Policy, rows: Bools, mapper: Mapper) -> dict[int, Floats]:
    study, terms = sample.study, sample.transitions
    width = len(policy.coefficients) + terms.state.context.shape[1] + terms.actions
    groups = batches(terms.patient, rows, width)
    work = partial(
        own_policies,
        scaling=policy.scaling,
        start=np.array(policy.start),
        floor=study.randomization.floor,
        discount=study.discount,
    )
    found = mapper(work, [Histories.of(one, terms) for one in groups])
    return {
        patient: beta
        for coefficients, group in zip(found, groups, strict=True)
        for patient, beta in zip(group.patients.tolist(), coefficients, strict=True)
    }
