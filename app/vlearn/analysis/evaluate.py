"""The value of any policy, or the difference between two, from logged data."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from vlearn.analysis import diagnostics
from vlearn.analysis.data_checks import of_data
from vlearn.analysis.learn import learn, served_at
from vlearn.analysis.policy import Policy
from vlearn.analysis.provenance import overlap
from vlearn.analysis.remarks import ranked
from vlearn.analysis.sample import Sample
from vlearn.analysis.summary import Diagnostic, Valuation
from vlearn.analysis.valuing import HeldOut, Valued, Valuer, constant, cross_fitted
from vlearn.arrays import Floats
from vlearn.errors import InvalidInput, NotEnoughData
from vlearn.learning.intervals import effective_size
from vlearn.study import Study, feature_names
from vlearn.study.base import suggest
from vlearn.study.expressions import Expression

Function = Callable[[dict[str, NDArray[Any]]], ArrayLike]
LOGGED = "logged"


def evaluate(
    study: Study,
    data: Any,
    policy: Policy | str | Function,
    *,
    against: Policy | str | Function | None = None,
) -> Valuation:
    """The discounted value of `policy`, less that of `against` if given, with a 95% interval.

    A policy is a fitted one, an action's name, a rule like "insulin if glucose > 150", "logged",
    or a function from a dict of state columns to probabilities [rows, actions].
    """
    sample = Sample.of(study, data)
    valuer = Valuer(sample)
    given = {"policy": policy} | ({} if against is None else {"against": against})
    given = {field: _unwrapped(one) for field, one in given.items()}
    names = [_name(study, one) for one in given.values()]
    if against is not None and names[0] == names[1] and not isinstance(against, str):
        names[1] = names[1].replace("the", "the other", 1)
    found = list(of_data(sample))
    valued = [_value(valuer, one, field, found) for field, one in given.items()]
    for one, name in zip(valued, names, strict=True):
        found += diagnostics.of_policy(valuer, one, name)
    return Valuation(
        **valuer.value(*valued).model_dump(),
        policy=names[0],
        against=None if against is None else names[1],
        discount=study.discount,
        rows=sample.rows,
        effective_sample_size=min(effective_size(one.weights[sample.choices]) for one in valued),
        diagnostics=ranked(found),
    )


def _unwrapped(policy: Policy | str | Function) -> Policy | str | Function:
    """`fitted.probabilities` is that policy: as a mere function it would be valued in sample."""
    owner = getattr(policy, "__self__", None)
    return owner if isinstance(owner, Policy) else policy


def _name(study: Study, policy: object) -> str:
    if not isinstance(policy, str):
        return "the fitted policy" if isinstance(policy, Policy) else "the given function"
    if policy in study.actions:
        return f"always {policy}"
    return "the logged policy" if policy == LOGGED else " ".join(policy.split())


def _value(valuer: Valuer, policy: object, field: str, found: list[Diagnostic]) -> Valued:
    """Adds to `found` what it had to do."""
    sample, study = valuer.sample, valuer.sample.study
    probabilities: Floats | HeldOut
    held_out = True
    if isinstance(policy, str):
        if policy == LOGGED and policy not in study.actions:
            return valuer.logged()
        probabilities = _of_text(sample, policy, field)
    elif isinstance(policy, Policy):
        probabilities, held_out = _of_fitted(sample, policy, field)
        if isinstance(probabilities, HeldOut):
            found.append(diagnostics.RELEARNED)
            found += diagnostics.of_relearning(sample, policy, probabilities)
    elif callable(policy):
        probabilities = _of_function(sample, policy, field)
    else:
        raise InvalidInput(
            f"{field}: a {type(policy).__name__} is not a policy; give a fitted one such as "
            "result.policy, an action's name, or a function of the state's columns",
            field,
        )
    if (valued := valuer.policy(probabilities, held_out=held_out)) is None:
        raise NotEnoughData(
            f"{field}: no usable row took an action that {_name(study, policy)} would take, so "
            "the data says nothing of it. Randomize that action, or value another policy.",
            field,
        )
    return valued


def _of_text(sample: Sample, text: str, field: str) -> Floats:
    """ACTION, or ACTION if CONDITION, which takes the first action where that is not true."""
    study = sample.study
    action, _, condition = (text, "", "") if text in study.actions else text.partition(" if ")
    if action not in study.actions:
        cure = suggest(action, [*study.actions, LOGGED])
        raise InvalidInput(f"{field}: unknown action {action!r:.60}; {cure}", field)
    if action == text:
        return constant(sample, study.actions.index(action))
    holds = np.nan_to_num(Expression(condition, study.variables, field)(sample.inputs)) != 0
    return constant(sample, holds * study.actions.index(action))


def _of_fitted(sample: Sample, policy: Policy, field: str) -> tuple[Floats | HeldOut, bool]:
    """Its probabilities, and whether they are held out."""
    study = sample.study
    for what, theirs, ours in (
        ("actions", policy.study.actions, study.actions),
        ("features", feature_names(policy.study.variables), feature_names(study.variables)),
    ):
        if theirs != ours:
            raise InvalidInput(
                f"{field}: was fitted with the {what} {', '.join(theirs):.200}, and this study "
                f"has {', '.join(ours):.200}; use the study that it was fitted with",
                field,
            )
    terms, floor = sample.transitions, policy.study.randomization.floor
    seen, served = overlap(policy, terms), served_at(policy, terms.state, floor)
    if seen == "same":
        # The folds speak only for a policy that this data gives: not for an edited one.
        again = learn(policy.study, terms, np.array(policy.start)).policy
        if np.allclose(served_at(again, terms.state, floor), served, atol=1e-4):
            return cross_fitted(sample, policy.study), True
    return served, seen == "none"


def _of_function(sample: Sample, function: Function, field: str) -> Floats:
    """A function's probabilities, checked, and shared among the actions that the rules allow."""
    study, allowed = sample.study, sample.transitions.state.allowed
    columns = {
        name: np.array(levels)[column.astype(int)]
        if (levels := study.variables[name].levels)
        else column
        for name, column in sample.inputs.items()
        if name in study.variables
    }
    answer = function(columns)
    expected = f"return {len(allowed):,} rows of probabilities for {', '.join(study.actions)}"
    try:
        wanted = np.asarray(answer, dtype=float)
    except (TypeError, ValueError):
        raise InvalidInput(f"{field}: did not return numbers; {expected}", field) from None
    if wanted.shape != allowed.shape:
        raise InvalidInput(f"{field}: returned the shape {wanted.shape}; {expected}", field)
    valid = (wanted >= 0).all(axis=1) & (np.abs(wanted.clip(0, 2).sum(axis=1) - 1) < 1e-6)
    if not valid.all():
        row = int(valid.argmin())
        raise InvalidInput(
            f"{field}: returned {wanted[row].tolist()} in row {row}; each row must hold "
            "probabilities that sum to 1",
            field,
        )
    kept = wanted * allowed
    kept[~kept.any(axis=1), 0] = 1
    return np.asarray(kept / kept.sum(axis=1, keepdims=True))
