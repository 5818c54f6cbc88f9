"""A log made ready for learning and valuing: probabilities, reference states and clusters."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from vlearn.analysis.summary import Rows
from vlearn.analysis.transitions import states_at, to_transitions
from vlearn.arrays import Bools, Floats, Ints
from vlearn.errors import InvalidInput, NotEnoughData
from vlearn.learning.behaviour import Behaviour, estimate_behaviour
from vlearn.learning.intervals import FEWEST_PATIENTS, Clusters, periods
from vlearn.learning.transitions import NOBODY, States, Transitions
from vlearn.study import Chain, Inputs, Log, Study, encode, unroll
from vlearn.study.history import changes
from vlearn.study.rules import allowed_by, find_bars
from vlearn.study.states import to_inputs


@dataclass(frozen=True)
class Whole:
    """All that `fit` and `evaluate` take from the data."""

    study: Study
    chain: Chain
    transitions: Transitions
    estimated: Bools  # the terms whose probability comes from `behaviour`
    behaviour: Behaviour | None
    clusters: Clusters
    by_patient: bool  # a cluster is a patient, and not a period of time

    @classmethod
    def of(cls, study: Study, data: Any) -> Self:
        """`data` is a path, a frame, a dict of columns or a Log. Raises NotEnoughData."""
        chain = unroll(study, _read(study, data))
        probability, behaviour = _probabilities(study, chain)
        transitions = to_transitions(study, chain, probability=probability)
        reference, rows = _reference(study, chain, transitions.reference)
        by_patient = len(np.unique(transitions.patient)) >= FEWEST_PATIENTS
        cluster = chain.log.patient if by_patient else periods(chain.term)
        return cls(
            study,
            chain,
            replace(transitions, reference=reference),
            np.isnan(chain.probability[chain.term]),
            behaviour,
            Clusters(cluster[chain.term], reference.patient if rows is None else cluster[rows]),
            by_patient,
        )

    @property
    def inputs(self) -> Inputs:
        """The study's variables at each term."""
        return {name: column[self.chain.term] for name, column in self.chain.inputs.items()}

    @cached_property
    def choices(self) -> Bools:
        """The terms at which more than one action was on offer."""
        return np.asarray(self.chain.offered[self.chain.term].sum(axis=1) > 1)

    @property
    def folds(self) -> Ints:
        """The fold in which each term is held out."""
        _, rank = np.unique(self.clusters.terms, return_inverse=True)
        return rank % self.study.evaluation.folds

    @property
    def reference(self) -> str:
        """The reference states, in words."""
        settings = self.study.evaluation
        names = {"all": "all logged states", "first": "each patient's first state"}
        given = settings.reference
        name = names[given] if isinstance(given, str) else "the given states"
        return f"{name} where {' '.join(settings.subgroup.split())}" if settings.subgroup else name

    @property
    def rows(self) -> Rows:
        chain, actions = self.chain, self.study.actions
        taken = np.bincount(chain.log.action, minlength=len(actions))
        return Rows(
            total=len(self.transitions) + sum(chain.left_out.values()),
            used=len(self.transitions),
            choices=int(self.choices.sum()),
            patients=len(np.unique(self.transitions.patient)),
            left_out=chain.left_out,
            actions=dict(zip(actions, taken.tolist(), strict=True)),
            missing_outcomes=chain.missing_outcomes,
            estimated_probabilities=int(self.estimated.sum()),
            notes=chain.log.notes,
        )


def _read(study: Study, data: Any) -> Log:
    if not isinstance(study, Study):
        raise InvalidInput("study: is not a Study; read one with vlearn.Study.load(path)", "study")
    if isinstance(data, Log):
        return data
    # The service and the simulator bring a Log, and so need not load a table library.
    from vlearn.tables import read_log

    return read_log(study, data)


def _probabilities(study: Study, chain: Chain) -> tuple[Floats, Behaviour | None]:
    """Each row's probability, estimated where a term has none.

    Only those terms enter the regression: whoever chose their actions did not choose the others'.
    """
    unknown = chain.term & np.isnan(chain.probability)
    if not unknown.any():
        return chain.probability, None
    columns = states_at(study, chain, unknown).columns
    behaviour = estimate_behaviour(columns, chain.log.action[unknown], chain.offered[unknown])
    probability = chain.probability.copy()
    probability[unknown] = behaviour.probability
    return probability, behaviour


def _reference(study: Study, chain: Chain, logged: States) -> tuple[States, Ints | None]:
    """The reference states, and their rows if they come from the log."""
    settings = study.evaluation
    rows: Ints | None = None
    if isinstance(settings.reference, str):
        states, rows = logged, np.flatnonzero(chain.complete)
        if settings.reference == "first":
            first = changes(states.patient)
            states, rows = states[first], rows[first]
        inputs = {name: column[rows] for name, column in chain.inputs.items()}
    else:
        states, inputs = _given_states(study, settings.reference)
    if (condition := settings.condition(study.variables)) is None:
        return states, rows
    inside = np.nan_to_num(condition(inputs)) != 0
    if not inside.any():
        raise NotEnoughData(
            f"evaluation.subgroup: {condition.text!r} is true of none of the {len(inside):,} "
            "reference states; widen it",
            "evaluation.subgroup",
        )
    return states[inside], None if rows is None else rows[inside]


def _given_states(study: Study, table: Any) -> tuple[States, dict[str, Floats]]:
    """Each state as that of a new patient who is available, with no cap or gap in the way."""
    try:
        inputs = to_inputs(study, table)
    except InvalidInput as error:
        raise InvalidInput(f"evaluation.reference: {error}", "evaluation.reference") from None
    features = encode(study.variables, inputs)
    each = np.arange(len(features))
    names = [str(number) for number in each]
    log = Log.build(study, patients=names, patient=each, time=each * 0, state=inputs, action=0)
    bars = find_bars(study, log, inputs)
    allowed = allowed_by(bars, len(each), len(study.actions))
    context = np.column_stack([allowed[:, 1:], *(one for bar in bars for one in bar.context)])
    return States(np.full(len(each), NOBODY), features, context.astype(float), allowed), inputs
