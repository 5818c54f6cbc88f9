"""The ways to choose actions in a simulated trial."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from vlearn.analysis.fitting.refit import Version, refit
from vlearn.analysis.fitting.verdict import verdict
from vlearn.analysis.learn import learn
from vlearn.analysis.policies.serving import by_protocol, serve
from vlearn.analysis.sample import Sample
from vlearn.arrays import Bools, Floats, Ints
from vlearn.errors import NotEnoughData
from vlearn.learning.policy import renormalize
from vlearn.learning.scaling import Scaling, centre_and_scale
from vlearn.simulation.bandit import Posterior
from vlearn.study import Inputs, Log, Study, encode, unroll
from vlearn.study.protocol.constraints import constrain, score_quantiles

Rule = Callable[[Inputs], Floats]
"""From a decision's inputs, with levels as positions, to probabilities [patients, actions]."""


@dataclass(frozen=True)
class Rows:
    """The patients who ask for a decision at one step."""

    patients: NDArray[np.str_]
    inputs: Inputs
    allowed: Bools
    arm: Ints

    def take(self, rows: Bools | Ints) -> Self:
        inputs = {name: column[rows] for name, column in self.inputs.items()}
        return type(self)(self.patients[rows], inputs, self.allowed[rows], self.arm[rows])


class Method:
    """Serves one version throughout. With none it is fixed randomization, where all begin."""

    learns = False
    takes_prior = False

    def __init__(self, study: Study, version: Version | None = None) -> None:
        self.version = version
        self.study = (
            study.amended({"prior": None}) if study.prior and not self.takes_prior else study
        )

    def update(self, log: Log) -> str | None:
        """Learn from the log so far, or say why nothing new serves. May raise NotEnoughData."""
        return None

    def probabilities(self, rows: Rows) -> Floats:
        """[rows, actions], under the whole protocol."""
        policy, own = (self.version.policy, self.version.personal) if self.version else (None, {})
        personal = [own.get(name) for name in rows.patients.tolist()] if own else []
        served = serve(self.study, policy, rows.inputs, rows.allowed, personal, rows.arm)
        return served.probabilities


class Ruled(Method):
    """A given rule, with no floor. What the study's rules bar goes to the first action."""

    def __init__(self, study: Study, rule: Rule) -> None:
        super().__init__(study)
        self.rule = rule

    def probabilities(self, rows: Rows) -> Floats:
        wanted = self.rule(rows.inputs)
        offered = wanted * rows.allowed
        offered[:, 0] += (wanted - offered).sum(axis=1)
        return np.where(rows.allowed.sum(axis=1, keepdims=True) == 1, rows.allowed, offered)


def constant(probabilities: Floats) -> Rule:
    """The rule that ignores the state."""
    return lambda inputs: np.tile(probabilities, (len(next(iter(inputs.values()))), 1))


class VLearning(Method):
    """What the service does. If promotion is manual, the admin approves what "auto" would."""

    learns = takes_prior = True

    def update(self, log: Log) -> str | None:
        candidate = refit(self.study, log, self.version)
        promotion, reason = verdict(candidate)
        if promotion != "active":
            return reason
        self.version = candidate.version
        return None


class Unchecked(Method):
    """A universal policy by the study's estimator, served with no test of promotion."""

    learns = takes_prior = True

    def update(self, log: Log) -> str | None:
        self.version = Version(learn(Sample.of(self.study, log)).policy, {})
        return None


class Bandit(Method):
    """Thompson sampling with one model for everyone, or with one for each patient."""

    learns = True

    def __init__(self, study: Study, pooled: bool = True) -> None:
        super().__init__(study)
        self.pooled = pooled
        self.posteriors: dict[str, Posterior] = {}

    def update(self, log: Log) -> str | None:
        # At discount 0, a patient's latest decision counts as soon as its utility is known.
        chain = unroll(self.study.model_copy(update={"discount": 0.0}), log)
        used = np.flatnonzero(chain.term & (chain.allowed.sum(axis=1) > 1))
        if not len(used):
            raise NotEnoughData("No usable row offered a choice of action.")
        names = np.array(log.patients)[log.patient]
        rows = Rows(names, chain.inputs, chain.allowed, log.arm).take(used)
        features = encode(self.study.variables, rows.inputs)
        self.scaling = Scaling.of(features)
        design, rng = self.scaling.design(features), np.random.default_rng(len(log))
        centre, scale = centre_and_scale(chain.utility[used])
        action, utility = log.action[used], (chain.utility[used] - centre) / scale
        for owner, own in self._models(rows):
            self.posteriors[owner] = Posterior.of(
                design[own], action[own], utility[own], len(self.study.actions), rng
            )
        latest = rows.take(np.argsort(log.time[used])[-1000:])
        self.quantiles = (
            score_quantiles(self.study, self._preferences(latest), latest.allowed)
            if self.study.budgets
            else {}
        )
        return None

    def probabilities(self, rows: Rows) -> Floats:
        offered = super().probabilities(rows)
        _, learned = by_protocol(self.study, rows.inputs, rows.allowed, rows.arm, fitted=True)
        learned &= np.isin(self._owners(rows), list(self.posteriors))
        if learned.any():
            rows = rows.take(learned)
            best = self._preferences(rows)
            offered[learned] = constrain(
                self.study, best, rows.allowed, rows.inputs, self.quantiles
            )
        return offered

    def _owners(self, rows: Rows) -> NDArray[np.str_]:
        return np.full(len(rows.patients), "") if self.pooled else rows.patients

    def _models(self, rows: Rows) -> list[tuple[str, Bools]]:
        owners = self._owners(rows)
        return [(owner, owners == owner) for owner in np.unique(owners).tolist()]

    def _preferences(self, rows: Rows) -> Floats:
        design = self.scaling.design(encode(self.study.variables, rows.inputs))
        best = np.empty(rows.allowed.shape)
        for owner, own in self._models(rows):
            best[own] = self.posteriors[owner].chance_of_being_best(design[own], rows.allowed[own])
        # A budget must be able to lift an action that no draw from the posterior favoured.
        return renormalize(best + 1e-9, rows.allowed)


def _v_learning(**learning: object) -> Callable[[Study], Method]:
    return lambda study: VLearning(study.amended({"learning": learning}))


def _ggq(study: Study) -> Method:
    """Greedy, and kept exploring by the same floor as the others."""
    return Unchecked(
        study.amended({"estimator": None, "prior": None}).amended({"estimator": {"search": "ggq"}})
    )


def _never(study: Study) -> Method:
    """What the patients would get with no trial."""
    return Ruled(study, constant(np.eye(len(study.actions))[0]))


METHODS: dict[str, Callable[[Study], Method]] = {
    "fixed": Method,
    "never": _never,
    "universal": _v_learning(personalize=False),
    "personal": _v_learning(personalize=True, personal="shrunk"),
    "own": _v_learning(personalize=True, personal="own"),
    "ggq": _ggq,
    "bandit": Bandit,
    "own-bandit": lambda study: Bandit(study, pooled=False),
}
