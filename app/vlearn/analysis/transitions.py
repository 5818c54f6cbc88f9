"""From a chain of logged rows to the arrays that learning works on."""

import numpy as np

from vlearn.arrays import Bools, Floats, Ints
from vlearn.errors import NotEnoughData
from vlearn.learning.transitions import States, Transitions
from vlearn.study import Chain, Study, encode


def states_at(study: Study, chain: Chain, rows: Bools | Ints) -> States:
    """The states of some rows of the log, which must be complete."""
    features = encode(study.variables, {name: one[rows] for name, one in chain.inputs.items()})
    return States(chain.log.patient[rows], features, chain.context[rows], chain.allowed[rows])


def to_transitions(
    study: Study,
    chain: Chain,
    *,
    probability: Floats | None = None,
    reference: States | None = None,
) -> Transitions:
    """The chain's terms, in the order of `np.flatnonzero(chain.term)`.

    `probability`, with one entry for each row of the log, replaces the logged ones. The reference
    is every complete logged state, unless one is given.
    """
    rows = np.flatnonzero(chain.term)
    if not len(rows):
        causes = "; ".join(f"{count:,}: {reason}" for reason, count in chain.left_out.items())
        raise NotEnoughData(
            f"No row can be learned from ({causes or 'the log is empty'}). A row needs its "
            "state, its probability, its utility and the patient's next state."
        )
    taken = (chain.probability if probability is None else probability)[rows]
    if unknown := int(np.isnan(taken).sum()):
        raise NotEnoughData(f"{unknown:,} rows have no probability; estimate them first.")
    goes_on = chain.continues[rows]
    return Transitions(
        state=states_at(study, chain, rows),
        action=chain.log.action[rows],
        probability=taken,
        utility=chain.utility[rows],
        next_state=states_at(study, chain, rows + goes_on),
        terminal=~goes_on,
        reference=states_at(study, chain, chain.complete) if reference is None else reference,
    )
