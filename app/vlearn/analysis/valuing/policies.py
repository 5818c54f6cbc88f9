"""The kinds of policy that can be valued. Each gives probabilities at the terms of a block."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from vlearn.analysis.policies.policy import Policy
from vlearn.analysis.sample import Block, Sample
from vlearn.arrays import Bools, Floats
from vlearn.errors import InvalidInput
from vlearn.learning.policy import renormalize
from vlearn.study import Study
from vlearn.study.expressions import Expression
from vlearn.study.protocol.constraints import starting

Function = Callable[[dict[str, NDArray[Any]]], ArrayLike]


class Target:
    """A policy to value, by its importance weights."""

    held_out = True  # it was not learned from the rows that value it

    def probabilities(self, block: Block) -> Floats:
        """[terms, actions]."""
        raise NotImplementedError

    def weights(self, block: Block) -> Floats:
        """[terms]."""
        return block.weights(self.probabilities(block))


class Logged(Target):
    """Whatever made the log: weights of 1, which no estimated probability enters."""

    def weights(self, block: Block) -> Floats:
        return np.ones(len(block.terms))


@dataclass(frozen=True)
class Start(Target):
    """What the protocol serves before the first fit, or else these rates."""

    rates: Floats | None = None

    @classmethod
    def of(cls, sample: Sample) -> Self:
        """A file's study need not say where it started; its action rates then do."""
        return cls(
            sample.start if sample.from_file and not sample.study.randomization.start else None
        )

    def probabilities(self, block: Block) -> Floats:
        if self.rates is None:
            return starting(block.study, block.allowed, block.inputs)
        return renormalize(self.rates, block.allowed)


@dataclass(frozen=True)
class Constant(Target):
    """An action where the rules allow it and `condition` is true; otherwise the first action."""

    action: int
    condition: str | None = None

    def probabilities(self, block: Block) -> Floats:
        wanted = block.allowed[:, self.action]
        if self.condition is not None:
            holds = Expression(self.condition, block.study.variables, "policy")(block.inputs)
            wanted = wanted & (np.nan_to_num(holds) != 0)
        return np.eye(block.allowed.shape[1]).take(wanted * self.action, axis=0)


@dataclass(frozen=True)
class ServedPolicy(Target):
    """A fitted policy as `study` would serve it: with its floor, bounds, budgets and dose limit."""

    study: Study
    policy: Policy
    held_out: bool = False

    @property
    def limited(self) -> bool:
        return self.policy.is_limited(self.study)

    def probabilities(self, block: Block) -> Floats:
        return served(self.study, self.policy, block)


@dataclass(frozen=True)
class CrossFitted(ServedPolicy):
    """A learned policy, at each term as it was learned without that term's fold."""

    held_out: bool = True
    folds: tuple[Policy, ...] = ()

    def probabilities(self, block: Block) -> Floats:
        probabilities, fold = np.empty(block.allowed.shape), block.folds
        for one in np.unique(fold):
            probabilities[fold == one] = served(self.study, self.folds[one], block, fold == one)
        return probabilities


@dataclass(frozen=True)
class Given(Target):
    """A user's function, with its probabilities shared among the actions that the rules allow."""

    function: Function
    field: str

    def probabilities(self, block: Block) -> Floats:
        study, allowed, field = block.study, block.allowed, self.field
        columns = {
            name: np.array(variable.levels)[block.inputs[name].astype(int)]
            if variable.levels
            else block.inputs[name].copy()
            for name, variable in study.variables.items()
        }
        answer = self.function(columns)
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


def served(
    study: Study, policy: Policy, block: Block, terms: Bools | slice = slice(None)
) -> Floats:
    """What the policy offers once a patient's warm-up is over."""
    inputs = {name: column[terms] for name, column in block.inputs.items()}
    return policy.offer(study, inputs, block.allowed[terms])
