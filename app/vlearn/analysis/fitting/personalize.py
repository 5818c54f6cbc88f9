"""A policy for each patient with enough data, and the count of fits that sets their ε."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, replace

import numpy as np

from vlearn.analysis.learn.searches import make_equation
from vlearn.analysis.policies.policy import Personal, Policy
from vlearn.analysis.sample import Block, Sample
from vlearn.arrays import Floats
from vlearn.learning.batches import batches
from vlearn.learning.own import Histories, own_policies
from vlearn.learning.personal import SHARPNESS, CohortModel
from vlearn.learning.random_effects import PRIOR_ROWS, Evidence, Prior, joined

PRIOR_TERMS, PRIOR_PATIENTS = 100_000, 300  # a random part of a large study stands for its cohort


@dataclass(frozen=True)
class Version:
    """The policies that serve together."""

    policy: Policy
    personal: Mapping[str, Personal]  # by patient name


def personalize(sample: Sample, policy: Policy, serving: Version | None) -> dict[str, Personal]:
    """By patient name. k is what it will be if this fit is promoted."""
    counts, earlier = {}, serving.personal if serving else {}
    for name, made, informed in sample.blocks.sum(_decisions):
        fits, counted = (one.fits, one.decisions) if (one := earlier.get(name)) else (0, 0)
        if made - counted >= sample.study.learning.refit_every:
            fits, counted = fits + 1, made
        if fits and (informed or (one and made)):
            counts[name] = fits, counted
    if not counts:
        return {}
    is_own = sample.study.learning.personal == "own"
    found = dict(sample.blocks.sum(_own, policy) if is_own else _shrunk(sample, policy))
    return {
        name: Personal(
            coefficients=found[name].tolist() if name in found else policy.coefficients,
            fits=fits,
            decisions=decisions,
        )
        for name, (fits, decisions) in counts.items()
    }


def _decisions(block: Block) -> list[tuple[str, int, bool]]:
    """For each patient: how many, and whether any that can be used left a choice."""
    log, size = block.chain.log, len(block.chain.log.patients)
    choices = np.bincount(log.patient[block.terms], block.allowed[:, 1:].any(axis=1), size)
    made = np.bincount(log.patient, minlength=size)
    return list(zip(log.patients, made.tolist(), (choices > 0).tolist(), strict=True))


def _shrunk(sample: Sample, policy: Policy) -> list[tuple[str, Floats]]:
    study, some = sample.study, sample.subsample.transitions_with(policy.history)
    # Only the differences between patients rest on this value, so steadiness matters most.
    steady = {"value_penalty": PRIOR_ROWS / len(some), "weight_matrix": "whitened"}
    settings = study.model_copy(update={"estimator": study.estimator.model_copy(update=steady)})
    model = CohortModel.of(
        make_equation(settings, replace(some, reference=some.state[:1])),
        policy.scaling,
        policy.bends,
        np.array(policy.coefficients),
        # Q-learning's logits are the advantages themselves.
        1.0 if study.estimator.search == "ggq" else SHARPNESS,
    )
    if model is None:
        return []
    cohort = sample.drawn(PRIOR_TERMS, PRIOR_PATIENTS)
    names, parts = sample.blocks.sum(_evidence, model, policy.history, cohort)
    if not parts or not (prior := Prior.of(joined(parts), len(study.actions) - 1)).differs:
        return []
    if len(cohort) == len(sample.follow_up):
        return list(zip(names, model.policies(prior.means(joined(parts))), strict=True))
    return sample.blocks.sum(_posterior, model, policy.history, prior)


def _evidence(
    block: Block, model: CohortModel, history: tuple[str, ...], only: Container[str] | None = None
) -> tuple[list[str], list[Evidence]]:
    if only is not None and not all(name in only for name in block.chain.log.patients):
        block = block.of_patients(only)
    patients, parts = model.evidence(block.transitions_with(history))
    return [block.chain.log.patients[one] for one in patients], parts


def _posterior(
    block: Block, model: CohortModel, history: tuple[str, ...], prior: Prior
) -> list[tuple[str, Floats]]:
    names, parts = _evidence(block, model, history)
    return (
        list(zip(names, model.policies(prior.means(joined(parts))), strict=True)) if parts else []
    )


def _own(block: Block, policy: Policy) -> list[tuple[str, Floats]]:
    study, terms = block.study, block.transitions_with(policy.history)
    found: list[tuple[str, Floats]] = []
    width = len(policy.coefficients) + terms.state.context.shape[1] + terms.actions
    designs = [
        policy.bends.design(policy.scaling(one.features)) for one in (terms.state, terms.next_state)
    ]
    for batch in batches(terms.patient, np.ones(len(terms), dtype=bool), width):
        histories, start = Histories.of(batch, terms, *designs), np.array(policy.start)
        coefficients = own_policies(histories, start, study.randomization.floor, study.discount)
        names = (block.chain.log.patients[one] for one in batch.patients)
        found += zip(names, coefficients, strict=True)
    return found
