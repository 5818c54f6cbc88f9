"""All that is settled once, on a sample of patients, before the sums over every block."""

from dataclasses import dataclass, replace

import numpy as np

from vlearn.arrays import Floats, Ints
from vlearn.learning.bases import BasisName, make_curves
from vlearn.learning.bends import LINEAR
from vlearn.learning.iteration import robust
from vlearn.learning.iteration.levels import Levels
from vlearn.learning.iteration.model import Model
from vlearn.learning.iteration.rows import Rows
from vlearn.learning.iteration.selection import History, Selection, select
from vlearn.learning.scaling import Scaling


@dataclass(frozen=True)
class Layout:
    """How many columns of each kind the state of the raw rows has, in this order."""

    features: int
    context: int
    doses: int = 0
    clocks: int = 0
    # Then, for each dose, its expectation given the probabilities of the draws.


@dataclass(frozen=True)
class Structure:
    selection: Selection  # its history counts from the first dose
    columns: Ints  # of the raw state, which make z
    state: Scaling
    utility: Scaling
    start_up: int
    caps: Floats
    levels: Levels
    model: Model

    def prepare(self, rows: Rows) -> Rows:
        """Raw rows, standardized and capped, and with the utility net of the patient's level."""
        rows = _standardized(rows.columns(self.columns), self.state, self.utility)
        rows = robust.capped(_settled(rows, self.start_up), self.caps)
        return replace(rows, utility=rows.utility - self.levels(rows))


def choose(
    rows: Rows,
    layout: Layout,
    basis: BasisName,
    discount: float,
    bend: bool,
    after_exit: float | None,
) -> Structure:
    """`after_exit` is what each decision after an exit is worth, from which utility is measured."""
    state, utility = robust.state_scaling(rows), robust.utility_scaling(rows)
    if after_exit is not None:
        utility = replace(utility, centre=np.array([after_exit]))
    rows, first = _standardized(rows, state, utility), layout.features + layout.context
    declared = np.r_[: layout.features, np.flatnonzero(state.low < state.high)]
    declared = np.unique(declared[declared < first])
    start_up = robust.start_up(rows.columns(declared))
    own = _settled(rows.columns(declared), start_up)
    caps = robust.caps(own)
    own = robust.capped(own, caps)

    features = np.arange(layout.features)
    curves = make_curves(basis, own.state, own.next_state, own.utility, own.terminal)
    model = Model(rows.taken.shape[1], len(declared), features, LINEAR, curves)
    levels = Levels.of(model, own)
    own = replace(own, utility=own.utility - levels(own))
    count, later = layout.doses + layout.clocks, rows.state[:, first:].T
    history = [
        History(later[j], later[count + j] if j < layout.doses else None) for j in range(count)
    ]
    chosen = select(model, own, history, discount, bend)

    added = first + np.array(chosen.history, dtype=np.int64)
    columns = np.r_[declared, added, count + added[added < first + layout.doses]]
    features = np.r_[features, len(declared) + np.arange(len(added))]
    model = replace(model, width=len(columns), features=features, bends=chosen.bends)
    if chosen.history:
        levels = Levels.of(model, rows.columns(columns))
    caps = np.pad(caps, (0, len(columns) - len(declared)), constant_values=np.inf)
    return Structure(chosen, columns, state[columns], utility, start_up, caps, levels, model)


def _standardized(rows: Rows, state: Scaling, utility: Scaling) -> Rows:
    return replace(
        rows,
        state=state(rows.state),
        next_state=state(rows.next_state),
        utility=utility(rows.utility[:, None])[:, 0],
    )


def _settled(rows: Rows, start_up: int) -> Rows:
    return replace(rows, weight=rows.weight * (rows.turn >= start_up))
