"""The states that a value is over."""

from typing import Any

import numpy as np

from vlearn.analysis.sample.block import Block, states_at
from vlearn.arrays import Bools
from vlearn.errors import InvalidInput, NotEnoughData
from vlearn.learning.transitions import NOBODY, States
from vlearn.study import Inputs, Log, Study, encode
from vlearn.study.data.runs import changes
from vlearn.study.data.states import to_inputs
from vlearn.study.data.transitions import context_of
from vlearn.study.protocol.rules import allowed_by, find_bars


def in_words(study: Study) -> str:
    settings = study.evaluation
    names = {"all": "all logged states", "first": "each patient's first state"}
    name = names[settings.reference] if isinstance(settings.reference, str) else "the given states"
    return f"{name} where {' '.join(settings.subgroup.split())}" if settings.subgroup else name


def logged_reference(block: Block) -> Bools:
    """Which of the block's complete rows are reference states."""
    chain, reference = block.chain, block.study.evaluation.reference
    patient = chain.log.patient[chain.complete]
    rows = changes(patient) if reference == "first" else np.full(len(patient), reference == "all")
    return rows & in_subgroup(block.study, chain.inputs, len(chain.log))[chain.complete]


def reference_states(block: Block, rows: Bools) -> States:
    """The given states, or the reference states among `rows`; all of them if `rows` has none."""
    study = block.study
    if isinstance(study.evaluation.reference, str):
        logged = block.complete[logged_reference(block)]
        states = states_at(
            study, block.chain, logged[rows[logged]] if rows[logged].any() else logged
        )
    else:
        states = given_reference(study, study.evaluation.reference)
    check_reference(study, len(states))
    return states


def check_reference(study: Study, count: int) -> None:
    if not count:
        raise NotEnoughData(
            f"evaluation.subgroup: {study.evaluation.subgroup!r} is true of none of the "
            "reference states; widen it",
            "evaluation.subgroup",
        )


def given_reference(study: Study, table: Any) -> States:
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
    context = context_of(study, inputs, bars, allowed)
    states = States(np.full(len(each), NOBODY), features, context, allowed)
    return states[in_subgroup(study, inputs, len(each))]


def in_subgroup(study: Study, inputs: Inputs, rows: int) -> Bools:
    if (condition := study.evaluation.condition(study.variables)) is None:
        return np.ones(rows, dtype=bool)
    return np.asarray(np.nan_to_num(condition(inputs)) != 0)
