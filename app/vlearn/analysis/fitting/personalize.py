"""A policy for each patient with enough data, and the count of fits that sets their ε."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from vlearn.analysis.learn import Learned
from vlearn.analysis.learn.bayes import departures, fit_model
from vlearn.analysis.policies.policy import Personal, Policy
from vlearn.analysis.sample import Block, Sample
from vlearn.arrays import Floats
from vlearn.learning.batches import batches
from vlearn.learning.own import Histories, own_policies


@dataclass(frozen=True)
class Version:
    """The policies that serve together."""

    policy: Policy
    personal: Mapping[str, Personal]  # by patient name


def personalize(sample: Sample, learned: Learned, serving: Version | None) -> dict[str, Personal]:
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
    policy, is_own = learned.policy, sample.study.learning.personal == "own"
    found = dict(sample.blocks.sum(_own, policy) if is_own else _shrunk(sample, learned))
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


def _shrunk(sample: Sample, learned: Learned) -> list[tuple[str, Floats]]:
    """The universal policy's log odds, plus the patient's own part of the advantage."""
    policy, fitted = learned.policy, learned.fitted or fit_model(sample, sample.study, 0)[0]
    # The paper's searches standardize the features by the whole log.
    rows = np.arange(fitted.model.features)
    ours, theirs = fitted.model.inputs[rows], policy.scaling[rows]
    change = np.diag(np.append(1, theirs.scale / ours.scale))
    change[0, 1:] = (theirs.centre - ours.centre) / ours.scale
    change = fitted.advantage.sharpness * np.pad(
        change, ((0, len(policy.coefficients) - len(change)), (0, 0))
    )
    universal = np.array(policy.coefficients)
    return [(name, universal + change @ own) for name, own in departures(sample, fitted)]


def _own(block: Block, policy: Policy) -> list[tuple[str, Floats]]:
    study, terms = block.study, block.transitions_with(policy.history)
    found: list[tuple[str, Floats]] = []
    width = len(policy.coefficients) + terms.state.context.shape[1] + terms.actions
    designs = [
        policy.bends.design(policy.scaling(one.features)) for one in (terms.state, terms.next_state)
    ]
    for batch in batches(terms.patient, np.ones(len(terms), dtype=bool), width):
        histories, start = Histories.of(batch, terms, *designs), np.array(policy.start)
        coefficients = own_policies(histories, start, study.action_floor, study.discount)
        names = (block.chain.log.patients[one] for one in batch.patients)
        found += zip(names, coefficients, strict=True)
    return found
