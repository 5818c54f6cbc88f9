"""A policy for each patient with enough data, and the count of fits that sets their ε."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from vlearn.analysis.fanout import fan_out
from vlearn.analysis.learn import make_equation
from vlearn.analysis.policy import Personal, Policy
from vlearn.analysis.sample import Sample
from vlearn.arrays import Floats
from vlearn.learning.bases import thinned
from vlearn.learning.batches import batches
from vlearn.learning.own import Histories, own_policies
from vlearn.learning.personal import PRIOR_ROWS, SHARPNESS, shrunk_policies
from vlearn.learning.transitions import Transitions
from vlearn.study.history import changes


def personalize(
    sample: Sample, policy: Policy, serving: Mapping[str, Personal]
) -> dict[str, Personal]:
    """By patient name. k is what it will be if this fit is promoted."""
    study, log, terms = sample.study, sample.chain.log, sample.transitions
    decisions = np.bincount(log.patient, minlength=len(log.patients))
    informed = set(np.unique(terms.patient[terms.state.allowed.sum(axis=1) > 1]).tolist())

    counts = {}
    for patient, name in enumerate(log.patients):
        earlier = serving.get(name)
        fits, counted = (earlier.fits, earlier.decisions) if earlier else (0, 0)
        if decisions[patient] - counted >= study.learning.refit_every:
            fits, counted = fits + 1, int(decisions[patient])
        if fits and (patient in informed or (earlier and decisions[patient])):
            counts[patient] = fits, counted
    if not counts:
        return {}

    if study.learning.personal == "own":
        digests = _digests(sample, policy)
        kept = {
            patient: earlier.coefficients
            for patient in counts
            if (earlier := serving.get(log.patients[patient]))
            and earlier.digest == digests.get(patient, "")
        }
        wanted = [patient for patient in counts if patient in informed and patient not in kept]
        fitted = _own(sample, policy, terms[np.isin(terms.patient, wanted)])
    else:
        digests, kept, fitted = {}, {}, _shrunk(sample, policy)
    coefficients = kept | {patient: beta.tolist() for patient, beta in fitted.items()}
    return {
        log.patients[patient]: Personal(
            coefficients=coefficients.get(patient, policy.coefficients),
            fits=fits,
            decisions=counted,
            digest=digests.get(patient),
        )
        for patient, (fits, counted) in counts.items()
    }


def _shrunk(sample: Sample, policy: Policy) -> dict[int, Floats]:
    study, terms = sample.study, sample.transitions
    some = thinned(terms)
    # Only the differences between patients rest on this value, so steadiness matters most.
    steady = {"value_penalty": PRIOR_ROWS / len(some), "weight_matrix": "whitened"}
    settings = study.model_copy(update={"estimator": study.estimator.model_copy(update=steady)})
    return shrunk_policies(
        terms,
        make_equation(settings, replace(some, reference=some.state[:1])),
        policy.scaling.design(terms.state.features),
        np.array(policy.coefficients),
        # Q-learning's logits are the advantages themselves.
        1.0 if study.estimator.search == "ggq" else SHARPNESS,
        fan_out,
    )


def _own(sample: Sample, policy: Policy, terms: Transitions) -> dict[int, Floats]:
    study = sample.study
    design = policy.scaling.design(terms.state.features)
    next_design = policy.scaling.design(terms.next_state.features)
    width = design.shape[1] + terms.state.context.shape[1] + terms.actions
    groups = batches(terms.patient, np.ones(len(terms), dtype=bool), width)
    work = partial(
        own_policies,
        start=np.array(policy.start),
        floor=study.randomization.floor,
        discount=study.discount,
    )
    found = fan_out(work, [Histories.of(one, terms, design, next_design) for one in groups])
    return {
        patient: beta
        for coefficients, group in zip(found, groups, strict=True)
        for patient, beta in zip(group.patients.tolist(), coefficients, strict=True)
    }


def _digests(sample: Sample, policy: Policy) -> dict[int, str]:
    """For each patient, a digest of everything that `_own` would read."""
    study, terms = sample.study, sample.transitions
    settings = (policy.features, policy.start, study.randomization.floor, study.discount)
    common = hashlib.sha256(repr(settings).encode())
    state, following = terms.state, terms.next_state
    columns = [
        np.ascontiguousarray(column)
        for column in (
            *(state.features, state.context, state.allowed, following.features, following.context),
            *(terms.action, terms.probability, terms.utility, terms.terminal),
        )
    ]
    firsts = np.flatnonzero(changes(terms.patient)).tolist()
    digests = {}
    for first, end in zip(firsts, [*firsts[1:], len(terms)], strict=True):
        digest = common.copy()
        for column in columns:
            digest.update(column[first:end].data)
        digests[int(terms.patient[first])] = digest.hexdigest()[:24]
    return digests
