"""Choose the study's search, run it, and give each policy what serving it takes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vlearn.analysis.learn.bayes import fit_model
from vlearn.analysis.learn.fitted import Fitted
from vlearn.analysis.learn.limits import dose_limits
from vlearn.analysis.policies.policy import Policy
from vlearn.analysis.policies.provenance import record
from vlearn.analysis.sample import Block, Sample
from vlearn.analysis.sample.reference import reference_states
from vlearn.arrays import Floats
from vlearn.errors import NotEnoughData
from vlearn.learning.bases import BasisName, make_basis
from vlearn.learning.equation import VALUE_PENALTY, Equation
from vlearn.learning.ggq import greedy_q
from vlearn.learning.scaling import Scaling
from vlearn.learning.search import Objective, anneal, climb
from vlearn.learning.transitions import Transitions
from vlearn.study import Study
from vlearn.study.memory import tracked
from vlearn.study.protocol.constraints import score_quantiles
from vlearn.study.spec.analysis.estimator import Estimator

BASIS: BasisName = "forecast"
POLICY_PENALTY = 3e-4
CLEAR_EVIDENCE = 1.0  # the typical advantage, in posterior standard deviations


@dataclass(frozen=True)
class Learned:
    policy: Policy
    folds: tuple[Policy, ...]  # learned without each fold, if that was asked for
    settings: Estimator  # the study's, with the defaults filled in
    fitted: Fitted | None  # the model behind the policy, if the search is the default

    @property
    def weak_signal(self) -> bool:
        """The data shows no clear effect, so the policy follows a hunch."""
        evidence = self.policy.provenance.get("evidence")
        return isinstance(evidence, float) and evidence < CLEAR_EVIDENCE


def learn(sample: Sample, study: Study | None = None, *, cross_fit: bool = False) -> Learned:
    """Search for the best policy, shrunk toward `start`. The same rows give the same policy.

    `study` gives other settings for learning than the sample's. Raises NotEnoughData.
    """
    if not sample.rows.choices:
        raise NotEnoughData(
            f"None of the {sample.terms:,} usable rows offered a choice of action. "
            "Check the availability and probability columns, and the rules."
        )
    study, some, folds = study or sample.study, sample.subsample, sample.fold_count * cross_fit
    settings, fitted = _settled(study.estimator), None
    others: dict[str, Any] = {
        "explore": settings.explore,
        "limits": dose_limits(some),
        "typical": _typical(some),
    }
    if settings.search == "iterate":
        fitted, *rest = fit_model(sample, study, folds)
        policies = [one.policy(sample.start, **others) for one in (fitted, *rest)]
    else:
        policies = _on_all_rows(sample, study, settings, folds, **others)
    policy, *without = (_with_quantiles(one, some) for one in policies)
    made_by = {"estimator": settings.model_dump(mode="json"), "data": record(sample)}
    policy = policy.model_copy(update={"provenance": policy.provenance | made_by})
    return Learned(policy, tuple(without), settings, fitted)


def make_equation(study: Study, transitions: Transitions) -> Equation:
    """The estimating equation with the study's basis, weight matrix and penalty."""
    settings = study.estimator
    matrix = settings.weight_matrix
    return Equation(
        transitions,
        make_basis(settings.basis or BASIS, transitions),
        study.discount,
        VALUE_PENALTY if settings.value_penalty is None else settings.value_penalty,
        matrix if isinstance(matrix, str) else np.array(matrix),
    )


def _on_all_rows(
    sample: Sample, study: Study, settings: Estimator, folds: int, **others: Any
) -> list[Policy]:
    """The paper's searches, which are linear in the declared state and hold the log in memory."""
    block = sample.whole()
    policies = []
    for fold in [-1, *range(folds)]:
        terms = block.transitions[block.folds != fold]
        terms = replace(terms, reference=reference_states(block, block.fold != fold))
        scaling = Scaling.of(terms.state.features)
        coefficients = _search(study, settings, terms, scaling, sample.start)
        policies.append(Policy.of(study, sample.start, scaling, coefficients, **others))
    return policies


def _search(
    study: Study, settings: Estimator, terms: Transitions, scaling: Scaling, start: Floats
) -> Floats:
    if settings.search == "ggq":
        return greedy_q(terms, scaling, start, study.discount)
    objective = Objective(
        make_equation(study, terms),
        scaling.design(terms.state.features),
        start,
        study.action_floor,
        settings.policy_penalty or POLICY_PENALTY,
        settings.optimism,
    )
    return (climb if settings.search == "maximize" else anneal)(objective)


def _typical(block: Block) -> dict[str, float]:
    study = block.study
    names = [*study.baseline, *study.derived, *tracked(study)]
    ordered = np.sort([block.inputs[name] for name in names], axis=1)
    known = np.count_nonzero(~np.isnan(ordered), axis=1)
    medians = zip(names, ordered, known, strict=True)
    return {name: float(values[(count - 1) // 2]) for name, values, count in medians if count}


def _with_quantiles(policy: Policy, block: Block) -> Policy:
    if not policy.study.budgets:
        return policy
    preferences = policy.preferences(policy.design(block.inputs), block.allowed)
    quantiles = score_quantiles(policy.study, preferences, block.allowed)
    return policy.model_copy(update={"score_quantiles": quantiles})


def _settled(given: Estimator) -> Estimator:
    """The settings, with a default for each one that the search uses and the study left out."""
    search = given.search or ("maximize" if given.needs_maximizing else "iterate")
    defaults: dict[str, object] = {"explore": 0.0} if search == "ggq" else {"basis": BASIS}
    if search in ("maximize", "anneal"):
        defaults |= {"value_penalty": VALUE_PENALTY, "policy_penalty": POLICY_PENALTY}
    missing = {name: value for name, value in defaults.items() if getattr(given, name) is None}
    linear = {} if search == "iterate" else {"policy": "linear"}
    return given.model_copy(update={"search": search, **missing, **linear})
