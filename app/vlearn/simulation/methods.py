"""The ways to run a trial that a rehearsal compares."""

from collections.abc import Callable, Sequence

import numpy as np

from vlearn.analysis.fit import learn_from
from vlearn.analysis.refit import Version, refit
from vlearn.analysis.sample import Sample
from vlearn.analysis.serving import serve
from vlearn.analysis.transitions import to_transitions
from vlearn.arrays import Bools, Floats
from vlearn.errors import NotEnoughData
from vlearn.learning.policy import with_floor
from vlearn.learning.scaling import Scaling, centre_and_scale
from vlearn.simulation.bandit import Posterior
from vlearn.study import Inputs, Log, Study, encode, unroll


class Method:
    """Fixed randomization, which the others follow until their first fit."""

    learns = False

    def __init__(self, study: Study) -> None:
        self.study = study
        self.version: Version | None = None

    def update(self, log: Log) -> str | None:
        """Learn from the log so far, or say why nothing new serves. May raise NotEnoughData."""
        return None

    def probabilities(self, patients: Sequence[str], inputs: Inputs, allowed: Bools) -> Floats:
        """[rows, actions], after the rules and the floor."""
        if self.version is None:
            return serve(self.study, None, inputs, allowed).probabilities
        personal = [self.version.personal.get(name) for name in patients]
        return serve(self.study, self.version.policy, inputs, allowed, personal).probabilities


class Never(Method):
    """Always the first action, with no floor: what the patients would get with no trial."""

    def probabilities(self, patients: Sequence[str], inputs: Inputs, allowed: Bools) -> Floats:
        return np.eye(allowed.shape[1])[np.zeros(len(allowed), dtype=int)]


class VLearning(Method):
    """What the service does, with an admin who approves whatever passes."""

    learns = True

    def update(self, log: Log) -> str | None:
        candidate = refit(self.study, log, self.version)
        if not candidate.promote:
            return candidate.reason
        self.version = candidate.version
        return None


class Unchecked(Method):
    """A universal policy by the study's estimator, served with no test of promotion."""

    learns = True

    def update(self, log: Log) -> str | None:
        self.version = Version(learn_from(Sample.of(self.study, log)).policy, {})
        return None


class Bandit(Method):
    """Thompson sampling with one model for everyone, or with one for each patient."""

    learns = True

    def __init__(self, study: Study, pooled: bool = True) -> None:
        super().__init__(study)
        self.pooled = pooled
        self.posteriors: dict[str | None, Posterior] = {}

    def update(self, log: Log) -> str | None:
        # At discount 0, a patient's latest decision counts as soon as its utility is known.
        study = self.study.model_copy(update={"discount": 0.0})
        terms = to_transitions(study, unroll(study, log))
        terms = terms[terms.state.allowed.sum(axis=1) > 1]
        if not len(terms):
            raise NotEnoughData("No usable row offered a choice of action.")
        self.scaling = Scaling.of(terms.state.features)
        design, rng = self.scaling.design(terms.state.features), np.random.default_rng(len(log))
        centre, scale = centre_and_scale(terms.utility)
        utility = (terms.utility - centre) / scale
        owners = np.zeros_like(terms.patient) if self.pooled else terms.patient
        for owner in np.unique(owners):
            rows = owners == owner
            self.posteriors[None if self.pooled else log.patients[owner]] = Posterior.of(
                design[rows], terms.action[rows], utility[rows], terms.actions, rng
            )
        return None

    def probabilities(self, patients: Sequence[str], inputs: Inputs, allowed: Bools) -> Floats:
        offered = super().probabilities(patients, inputs, allowed)
        if not self.posteriors:
            return offered
        design = self.scaling.design(encode(self.study.variables, inputs))
        for row, name in enumerate(patients):
            if posterior := self.posteriors.get(None if self.pooled else name):
                one = slice(row, row + 1)
                best = posterior.chance_of_being_best(design[one], allowed[one])
                offered[one] = with_floor(best, allowed[one], self.study.randomization.floor)
        return offered


def _v_learning(**learning: object) -> Callable[[Study], Method]:
    return lambda study: VLearning(study.amended({"learning": learning}))


def _ggq(study: Study) -> Method:
    """Greedy, and kept exploring by the same floor as the others."""
    return Unchecked(study.amended({"estimator": None}).amended({"estimator": {"search": "ggq"}}))


METHODS: dict[str, Callable[[Study], Method]] = {
    "fixed": Method,
    "never": Never,
    "universal": _v_learning(personalize=False),
    "personal": _v_learning(personalize=True, personal="shrunk"),
    "own": _v_learning(personalize=True, personal="own"),
    "ggq": _ggq,
    "bandit": Bandit,
    "own-bandit": lambda study: Bandit(study, pooled=False),
}
