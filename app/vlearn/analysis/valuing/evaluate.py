"""The value of any policy, or the difference between two, from logged data."""

from os import PathLike
from typing import Any

import numpy as np

from vlearn.analysis.checks import learned, values
from vlearn.analysis.checks.data import of_data
from vlearn.analysis.checks.remarks import ranked
from vlearn.analysis.checks.tally import Tally
from vlearn.analysis.fitting.fit import Result
from vlearn.analysis.learn import learn
from vlearn.analysis.policies.policy import Policy
from vlearn.analysis.policies.provenance import overlap
from vlearn.analysis.results.summary import Valuation
from vlearn.analysis.sample import Sample
from vlearn.analysis.valuing import (
    Constant,
    CrossFitted,
    Logged,
    ServedPolicy,
    Start,
    Target,
    Valuer,
)
from vlearn.analysis.valuing.policies import Function, Given, served
from vlearn.errors import InvalidInput, NotEnoughData
from vlearn.study import Study, feature_names
from vlearn.study.expressions import Expression
from vlearn.study.spec.section import suggest

NAMED = {"logged": "the logged policy", "start": "the starting probabilities"}


def evaluate(
    study: Study | str | PathLike[str],
    data: Any,
    policy: Policy | Result | str | Function,
    *,
    against: Policy | Result | str | Function | None = None,
    component: str | None = None,
) -> Valuation:
    """The discounted value of a policy, or the difference between two, with a 95% interval.

    Args:
        study: A study, or the path of its file.
        data: As for `vlearn.fit`.
        policy: A fitted policy; an action's name; a rule like "insulin if glucose > 150";
            "logged"; "start"; or a function from a dict of state columns to probabilities
            [rows, actions].
        against: Another such policy, whose value is subtracted.
        component: Which one the policy is for, if the study has several.

    Returns:
        The `estimate`, `low`, `high` and `standard_error`, with `rows` and `diagnostics`.

    Raises:
        InvalidInput: The study, the data or a policy is wrong; the message names the place.
        NotEnoughData: The log never did what a policy would do.

    Example:
        >>> import vlearn
        >>> log = vlearn.play(None, "toy", patients=50, decisions=48)
        >>> gain = vlearn.evaluate(log.study, log, "treat if s1 > s2", against="start")
        >>> gain.low > 0
        True
    """
    sample = Sample.of(study := Study.of(study, component), data)
    valuer = Valuer(sample)
    given = {"policy": policy} | ({} if against is None else {"against": against})
    given = {field: _unwrapped(one) for field, one in given.items()}
    names = [_name(study, one) for one in given.values()]
    if against is not None and names[0] == names[1] and not isinstance(against, str):
        names[1] = names[1].replace("the", "the other", 1)
    targets = [_target(sample, one, field) for field, one in given.items()]
    # Alone, a policy's value is checked for delayed effects through its gain over the log's.
    each = valuer(targets if against is not None else [*targets, Logged()])
    tally = Tally.of(sample)
    found, sizes = list(of_data(sample, tally)), []
    for one, field, name in zip(each, given, names, strict=False):
        if one is None:
            raise NotEnoughData(
                f"{field}: no usable row took an action that {name} would take, so the data says "
                "nothing of it. Randomize that action, or value another policy.",
                field,
            )
        found += values.of_policy(valuer, one, name)
        if isinstance(one.target, ServedPolicy):
            found += learned.of_doses(sample, one.target.study, one.target.policy)
        if one.learning:
            found += [learned.RELEARNED, *learned.of_relearning(sample, one)]
        sizes.append(one.moments.at_choices.effective_size)
    first, second = each
    assert first and second
    if study.discount:
        found += values.of_delays(valuer, second.difference, "the figure", either_way=True)
    figure, kind = (first.own, "value") if against is None else (second.difference, "difference")
    found += values.of_missing(valuer, tally, figure, kind)
    return Valuation(
        **figure.value.model_dump(),
        policy=names[0],
        against=None if against is None else names[1],
        discount=study.discount,
        rows=sample.rows,
        effective_sample_size=min(sizes),
        diagnostics=ranked(found),
    )


def _unwrapped(policy: Policy | Result | str | Function) -> Policy | str | Function:
    """`fitted.probabilities` is that policy: as a mere function it would be valued in sample."""
    if isinstance(policy, Result):
        return policy.policy
    owner = getattr(policy, "__self__", None)
    return owner if isinstance(owner, Policy) else policy


def _name(study: Study, policy: object) -> str:
    if not isinstance(policy, str):
        return "the fitted policy" if isinstance(policy, Policy) else "the given function"
    if policy in study.actions:
        return f"always {policy}"
    return NAMED.get(policy) or " ".join(policy.split())


def _target(sample: Sample, policy: object, field: str) -> Target:
    if isinstance(policy, str):
        return _of_text(sample, policy, field)
    if isinstance(policy, Policy):
        return _of_fitted(sample, policy, field)
    if callable(policy):
        return Given(policy, field)
    raise InvalidInput(
        f"{field}: a {type(policy).__name__} is not a policy; give a fitted one such as "
        "result.policy, an action's name, or a function of the state's columns",
        field,
    )


def _of_text(sample: Sample, text: str, field: str) -> Target:
    """ACTION, or ACTION if CONDITION, which takes the first action where that is not true."""
    study = sample.study
    if text in study.actions:
        return Constant(study.actions.index(text))
    if text in NAMED:
        return Logged() if text == "logged" else Start.of(sample)
    action, _, condition = text.partition(" if ")
    if action not in study.actions:
        cure = suggest(action, [*study.actions, *NAMED])
        raise InvalidInput(f"{field}: unknown action {action!r:.60}; {cure}", field)
    return Constant(study.actions.index(action), Expression(condition, study.variables, field).text)


def _of_fitted(sample: Sample, policy: Policy, field: str) -> ServedPolicy:
    study = sample.study
    for what, theirs, ours in (
        ("actions", policy.study.actions, study.actions),
        ("features", feature_names(policy.study.variables), feature_names(study.variables)),
        ("budgets", policy.study.budgets, [*filter(study.budgets.get, policy.study.budgets)]),
    ):
        if list(theirs) != list(ours):
            raise InvalidInput(
                f"{field}: was fitted with the {what} {', '.join(theirs):.200}, and this study "
                f"has {', '.join(ours) or 'none':.200}; use the study that it was fitted with",
                field,
            )
    seen, own, some = overlap(policy, sample), policy.study, sample.subsample
    if seen == "same":
        # The folds speak only for a policy that this data gives: not for an edited one.
        again = learn(sample, own, cross_fit=True)
        if np.allclose(served(own, again.policy, some), served(own, policy, some), atol=1e-4):
            return CrossFitted(own, policy, folds=again.folds)
    return ServedPolicy(own, policy, held_out=seen == "none")
