"""The fitted hierarchical model, and the policy that follows from its posterior."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from vlearn.analysis.learn.rows import history_names
from vlearn.analysis.policies.policy import DoseLimit, Policy
from vlearn.arrays import Bools, Floats
from vlearn.learning.bayes.advantage import Advantage
from vlearn.learning.bayes.model import Model
from vlearn.learning.bayes.regression import Patients, Posterior, Prior, inverse_root
from vlearn.learning.bayes.transition import Pairs
from vlearn.study import Study

NEGLIGIBLE = 0.3  # posterior standard deviations of the advantage
NEGLIGIBLE_SHARE = 0.07  # of the advantage itself
PRICE = 0.5  # of the margin; the whole would leave room unused, since doses vary by chance


class Cohort(NamedTuple):
    """The patients who show how much patients differ."""

    names: list[str]
    sums: Patients

    @classmethod
    def of(cls, names: list[str], parts: list[Patients]) -> "Cohort":
        """Where patients are few a fold is a period of time, and each has a part in several."""
        sums, distinct = Patients.joined(parts), list(dict.fromkeys(names))
        if len(distinct) < len(names):
            whose = np.array([[one == name for name in names] for one in distinct], dtype=float)
            sums = Patients(np.tensordot(whose, sums.gram, 1), np.tensordot(whose, sums.cross, 1))
        return cls(distinct, sums)


@dataclass(frozen=True)
class Fitted:
    """The posterior, from all the folds or from all but one."""

    study: Study
    model: Model
    utility: Posterior
    own: Prior  # the variances of patients' own coefficients in the regression of the utility
    advantage: Advantage
    pairs: Pairs
    quieted: int  # see `Moments`
    cohort: Cohort | None  # only the fit to all the folds keeps it

    @property
    def residual(self) -> Floats:
        """Times the model's columns: the utility, less what all patients share of it."""
        return np.append(self.utility.residual, np.zeros(len(self.model.basis)))

    def policy(self, start: Floats, limits: tuple[DoseLimit, ...], **others: Any) -> Policy:
        """Its log odds are the posterior mean advantages, times `Advantage.sharpness`."""
        model, found, count = self.model, self.advantage, len(self.model.inputs.centre)
        table = model.effects.table(self._pruned(), model.width)
        limited = self.study.randomization.dose_limit == "logged"
        if limits and limited and self.study.learning.history == "auto":
            table[0, 1:] -= self._price(table, limits[0].most)

        bent = np.flatnonzero(table[1 + count :].any(axis=1))
        bends = model.bends[bent.tolist()]
        used = table[1 : 1 + count].any(axis=1) | (np.arange(count) < model.features)
        # Only ramps use the clock. It comes first, so the bends' positions all hold.
        used[model.features : model.features + 1] |= bool(bends.ramps)
        inputs, names = np.flatnonzero(used), history_names(self.study)
        return Policy.of(
            self.study,
            start,
            model.inputs[inputs],
            found.sharpness * table[np.r_[0, 1 + inputs, 1 + count + bent], 1:],
            history=[names[one - model.features] for one in inputs[model.features :]],
            bends=bends,
            limits=limits,
            provenance={"evidence": found.evidence},
            **others,
        )

    def _pruned(self) -> Floats:
        """The advantage without the groups that have shrunk to next to nothing.

        The other terms take over what they can of those, such as their mean.
        """
        found, kept = self.advantage, self._kept[self.model.effects.prior.group]
        root, mean = inverse_root(found.gram[np.ix_(kept, kept)], 1e-3), found.mean * kept
        mean[kept] += root.T @ (root @ (found.gram @ (found.mean - mean))[kept])
        return np.asarray(mean)

    @property
    def _kept(self) -> Bools:
        found, effects = self.advantage, self.model.effects
        group, gram = effects.prior.group, found.net_of(effects.among("main", "modifier"))
        within = np.where(group[:, None] == group, gram, 0) @ found.mean
        least = found.error * max(NEGLIGIBLE, NEGLIGIBLE_SHARE * found.evidence)
        large = np.bincount(group, found.mean * within) > least**2
        return np.asarray(
            large | [one.kind in ("main", "modifier", "lasting") for one in effects.groups]
        )

    def _price(self, table: Floats, most: float) -> float:
        """What a treatment costs by using up room under the dose limit.

        The limit has room for the share `most` of the states, and takes no account of which gain
        most. So all are charged part of the margin by which the last of those leads the least.
        """
        rows = self.pairs.rows
        best = np.where(rows.allowed, self.pairs.design @ table, 0).max(axis=1)[rows.weight > 0]
        if not len(best):
            return 0.0
        return PRICE * float(np.quantile(best, max(1 - most, 0)) - best.min())
