"""The working model of the value, V(s) = Φ(s)ᵀθ, which all the policies of a fit share."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import chdtrc

from vlearn.analysis.learn.limits import dose_limits
from vlearn.analysis.policies.policy import DoseLimit
from vlearn.analysis.sample import Block, Sample, states_at
from vlearn.analysis.sample.reference import in_subgroup
from vlearn.analysis.valuing.columns import bends_in, clocks, doses
from vlearn.analysis.valuing.history import LONGEST_DECAY, Levels, dose_traces
from vlearn.arrays import Bools, Floats
from vlearn.learning.bases import Basis, make_basis
from vlearn.learning.radial import SCARCE, valuing_basis
from vlearn.learning.scaling import Scaling, centre_and_scale, side_by_side, take
from vlearn.learning.transitions import States, Transitions

# Lenient: to miss delayed effects gives a wrong interval, and not just a wide one.
DELAY_LEVEL = 0.1


@dataclass(frozen=True)
class ValueDesign:
    """The model at the rows of one block."""

    states: Floats  # Φ at each complete row
    now: Floats  # Φ(S) at each term
    difference: Floats  # Φ(S) - γΦ(S′)
    utility: Floats  # standardized


@dataclass(frozen=True)
class ValueModel:
    """Φ is a flexible basis of most columns, the others linearly, a level, and dose traces.

    Its last terms say whether each dose limit is passed.

    A clock and the level stand still from S to S′. So a value is over the times and patients of
    the log, and does not follow the clock past its end.
    """

    discount: float
    centre: float  # of the utility
    scale: float
    basis: Basis
    scaling: Scaling  # of all the state's columns
    linear: Bools  # [columns]: kept out of `basis`
    clocks: Bools  # [columns]: linear, and standing still
    subgroup: bool  # the reference states are those of a subgroup, which has a term of its own
    levels: Levels | None = None
    traces: int = 0
    delayed: bool = False  # every policy uses the traces, and not only a fitted one
    limits: tuple[DoseLimit, ...] = ()  # only a policy that obeys them uses their terms

    @classmethod
    def of(cls, sample: Sample) -> Self:
        """Shaped by the subsample, and by no policy."""
        study, block, settings = sample.study, sample.subsample, sample.study.evaluation
        terms, discount = block.transitions, study.discount
        typical = terms.utility[~terms.terminal] if discount else terms.utility
        centre, scale = centre_and_scale(typical if len(typical) else terms.utility)
        scaling = Scaling.of(terms.state.columns)
        linear = still = np.zeros(len(scaling.centre), dtype=bool)
        # The randomization alone makes a mean of immediate utilities over the log unbiased. The
        # basis then only removes noise, as the control variables of a trial's primary analysis do.
        plain = not (discount or sample.propensity or settings.subgroup)
        if settings.variance == "paper":
            basis = make_basis(study.estimator.basis or "forecast", terms)
        elif plain and settings.reference == "all":
            basis = make_basis("linear", terms)
        else:
            if discount and len(typical) > 1:
                linear, still = _slow_columns(terms, scaling, settings.reference == "all")
            now, following = (_without(one, linear) for one in (terms.state, terms.next_state))
            basis = valuing_basis(replace(terms, state=now, next_state=following))
        # No smooth basis has a subgroup's corners, and the value over it would be smoothed too.
        subgroup = bool(settings.subgroup) and settings.variance != "paper"
        model = cls(discount, centre, scale, basis, scaling, linear, still, subgroup)
        ample = len(terms) >= SCARCE * (model.size + terms.actions)
        if not discount or settings.variance == "paper" or not ample:
            return model
        if study.learning.history == "auto":
            model = replace(model, traces=terms.actions - 1)
        if study.randomization.dose_limit == "logged":
            model = replace(model, limits=dose_limits(block))
        design = model._regressors(block, model._states(block))[block.chain.term[block.complete]]
        going = ~terms.terminal
        utility = model.standardized(terms.utility[going])
        if sample.by_patient and going.any():
            levels = Levels.fitted(design[going], utility, terms.patient[going])
            model = replace(model, levels=levels)
        # Under random intercepts the test takes chance for delay, and then picks the logs in which
        # the traces are most wrong. Beyond the subsample there are rows enough to pay for them.
        untested = bool(model.levels) or len(terms) < sample.terms
        return replace(model, delayed=untested or model._suggests_delay(block))

    @property
    def untraced(self) -> int:
        """How many terms come before the dose traces."""
        return self.basis.size + int(self.linear.sum()) + self.subgroup + bool(self.levels)

    @property
    def size(self) -> int:
        return self.untraced + self.traces + len(self.limits)

    def design(self, block: Block) -> ValueDesign:
        chain, phi = block.chain, self._states(block)
        terms, goes_on = chain.term[block.complete], chain.continues[block.terms]
        still = self.basis.size + np.flatnonzero(self.clocks[self.linear])
        if self.levels:
            known = (chain.term & ~chain.terminal)[block.complete]
            utility = np.where(known, self.standardized(chain.utility[block.complete]), np.nan)
            level = self.untraced - 1
            regressors = np.delete(self._regressors(block, phi), level, axis=1)
            phi[:, level] = self.levels.expected(
                regressors, utility, chain.log.patient[block.complete]
            )
            still = np.append(still, level)
        rows = np.flatnonzero(terms)
        now, difference = take(phi, rows), take(phi, rows + goes_on)
        difference[:, still] = now[:, still]
        difference *= -self.discount * goes_on[:, None]
        difference += now
        # Centring lowers every value by centre / (1 - γ), the 0 after a terminal row included.
        ending = ~goes_on * (self.centre / self.scale) * self.discount / (1 - self.discount)
        return ValueDesign(
            phi, now, difference, self.standardized(chain.utility[block.terms]) - ending
        )

    def at(self, states: States, inside: Bools | bool = True) -> Floats:
        """Φ for patients with no past, who are `inside` the subgroup or not."""
        phi = np.zeros((len(states), self.size), order="F")
        phi[:, : self.basis.size] = self.basis(_without(states, self.linear))
        if count := int(self.linear.sum()):
            phi[:, self.basis.size :][:, :count] = self.scaling(states.columns)[:, self.linear]
        if self.subgroup:
            phi[:, self.basis.size + count] = inside
        return phi

    def standardized(self, utility: Floats) -> Floats:
        return utility / self.scale - self.centre / self.scale

    def _suggests_delay(self, block: Block) -> bool:
        """A score test of the traces against the logged policy's residuals without them."""
        design, kept = self.design(block), slice(self.untraced)
        now, traces = design.now[:, kept], design.now[:, self.untraced :][:, : self.traces]
        ridge = 1e-6 * len(now) * np.eye(self.untraced)
        matrix = now.T @ design.difference[:, kept] + ridge
        residuals = design.utility - design.difference[:, kept] @ np.linalg.solve(
            matrix, now.T @ design.utility
        )
        own = traces - now @ np.linalg.solve(matrix.T, design.difference[:, kept].T @ traces)
        scores = own * residuals[:, None]
        statistic = np.sum(scores.sum(axis=0) ** 2 / (np.sum(scores**2, axis=0) + 1e-6))
        return bool(self.traces and chdtrc(self.traces, statistic) < DELAY_LEVEL)

    def _states(self, block: Block) -> Floats:
        """Φ at each complete row, with a level of 0."""
        study, chain = block.study, block.chain
        inside = in_subgroup(study, chain.inputs, len(chain.log))[block.complete]
        phi = self.at(states_at(study, chain, block.complete), inside)
        if self.traces:
            decay = min(self.discount, LONGEST_DECAY)
            traces = dose_traces(block, decay)[block.complete]
            phi[:, self.untraced :][:, : self.traces] = traces * np.sqrt(1 - decay**2)
        for column, limit in enumerate(self.limits, self.untraced + self.traces):
            phi[:, column] = limit.doses(block.chain.inputs)[block.complete] > limit.most
        return phi

    def _regressors(self, block: Block, phi: Floats) -> Floats:
        """What predicts a utility, but for the patient's level: Φ and the action."""
        action = block.chain.log.action[block.complete]
        return side_by_side(phi, 1.0 * (action[:, None] == np.arange(1, len(block.study.actions))))


def _slow_columns(terms: Transitions, scaling: Scaling, over_log: bool) -> tuple[Bools, Bools]:
    """The columns that enter linearly, and the clocks among them that stand still.

    Time must run where a value is from given moments on, and where most patients reach an end.
    """
    ending = np.count_nonzero(terms.terminal) > len(np.unique(terms.patient)) / 2
    terms = terms[~terms.terminal]
    now, following = scaling(terms.state.columns), scaling(terms.next_state.columns)
    timed = clocks(now, following, terms.action, terms.patient)
    still = timed & over_log & (not ending)
    linear = timed | doses(now, following, terms.action)
    centre, scale = centre_and_scale(terms.utility)
    utility = terms.utility / scale - centre / scale
    for column in np.flatnonzero(linear & ~still).tolist():
        linear[column] = not bends_in(column, now, terms.action, utility, terms.patient)
    return linear & ~(timed & ending), still


def _without(states: States, columns: Bools) -> States:
    if not columns.any():
        return states
    features, context = np.split(columns, [states.features.shape[1]])
    return replace(
        states, features=states.features[:, ~features], context=states.context[:, ~context]
    )
