"""The default search, as one pass over the blocks that serves every fold."""

from functools import reduce
from typing import Any

import numpy as np

from vlearn.analysis.policies.policy import Policy
from vlearn.analysis.sample import Block, Sample
from vlearn.arrays import Floats
from vlearn.blocks import add
from vlearn.learning.bases import BasisName, thinning
from vlearn.learning.iteration.model import Moments, moments_by_fold
from vlearn.learning.iteration.planning import search
from vlearn.learning.iteration.rows import Rows, centring
from vlearn.learning.iteration.structure import Layout, Structure, choose
from vlearn.learning.scaling import side_by_side
from vlearn.study import Study, feature_names
from vlearn.study.data.runs import decayed_sums
from vlearn.study.memory.recent import recent

CLOCK = "clock.decision"
CERTAIN = 1e-3  # an addition whose p-value is this far below its level is made in every fold
PLANNING_ENTRIES, FEWEST_PLANNING_ROWS = 1_500_000, 2_000
FARTHER = 5  # times the discount's horizon, over which wear that the fit found is counted


def iterate(
    sample: Sample, study: Study, basis: BasisName, folds: int, **others: Any
) -> list[Policy]:
    """The policy, then the one learned without each of `folds`. `others` go into each."""
    names = [*recent(study), CLOCK] if study.learning.history == "auto" else []
    raw, width = _rows(sample.subsample, bool(names)), len(feature_names(study.variables))
    layout = Layout(width, sample.subsample.chain.context.shape[1], len(names[1:]), len(names[:1]))
    after_exit = None if study.exit_utility is None else (1 - study.discount) * study.exit_utility
    bend, parts = study.estimator.policy == "auto", [None, *range(folds)]

    def structure_of(rows: Rows) -> Structure:
        return choose(rows, layout, basis, study.discount, bend, after_exit)

    structures = [structure_of(raw)]
    if structures[0].selection.doubt > CERTAIN:
        # What may be there by chance would flatter the held-out value, unless each fold chooses.
        structures += [structure_of(_without(raw, fold).renumbered()) for fold in parts[1:]]
    sums = sample.blocks.sum(_moments, structures)
    assert sums
    prepared, policies = [one.prepare(raw) for one in structures], []
    for position, fold in enumerate(parts):
        own = min(position, len(structures) - 1)
        structure, rows = structures[own], _without(prepared[own], fold)
        model, history = structure.model, [names[one] for one in structure.selection.history]
        most = max(PLANNING_ENTRIES // (model.size * model.actions), FEWEST_PLANNING_ROWS)
        wear = study.discount > 0 and any(name != CLOCK for name in history)
        kept = [one for key, one in sums[own].items() if key != fold] or sums[own].values()
        found = search(
            model,
            reduce(add, kept),
            rows[np.arange(len(rows))[thinning(len(rows), most)]],
            sample.start,
            study.randomization.floor,
            _farther(study.discount) if wear else study.discount,
            study.estimator.value_penalty,
            wear,
        )
        scaling = structure.state[model.features]
        more: dict[str, Any] = {
            "history": history,
            "bends": model.bends,
            "provenance": {"evidence": found.evidence},
        }
        policies.append(
            Policy.of(study, sample.start, scaling, found.coefficients, **others | more)
        )
    return policies


def _farther(discount: float) -> float:
    """The study chose its discount without knowing of the wear, which may outlast it."""
    return max(discount, min(1 - (1 - discount) / FARTHER, 0.99))


def _without(rows: Rows, fold: int | None) -> Rows:
    return rows if fold is None or (rows.fold == fold).all() else rows[rows.fold != fold]


def _moments(block: Block, structures: list[Structure]) -> tuple[dict[int, Moments], ...] | None:
    if not len(block.terms):
        return None
    rows = _rows(block, any(one.selection.history for one in structures))
    return tuple(moments_by_fold(one.model, one.prepare(rows)) for one in structures)


def _rows(block: Block, with_history: bool) -> Rows:
    """The state's columns are in the order of `Layout`."""
    study, terms = block.study, block.transitions
    now, following = terms.state.columns, terms.next_state.columns
    if with_history:
        history = _history(block)
        now = side_by_side(now, history[block.terms])
        following = side_by_side(following, history[block.following])
    # At discount 0 a row needs no next state, and has its own for one.
    leaving = block.chain.terminal[block.terms] * study.discount * (study.exit_utility or 0)
    return Rows(
        now,
        following,
        terms.terminal,
        terms.utility - leaving,
        np.asfortranarray(terms.state.allowed),
        *centring(terms, block.chain.start),
        terms.patient,
        block.turn[block.terms],
        block.folds,
    ).renumbered()


def _history(block: Block) -> Floats:
    """Each recent dose, the clock, and each dose less the part that the draws' chance made."""
    series, inputs = recent(block.study), block.chain.inputs
    decays = np.array([one.decay for one in series.values()])
    steps = np.array([one.actions for one in series.values()]).T * (1 - decays)
    chance = np.roll(decayed_sums(block.centred @ steps, block.turn, decays), 1, axis=0)
    doses = np.array([inputs[name] for name in series]).T
    expected = doses - chance * (block.turn > 0)[:, None]
    return side_by_side(doses, inputs[CLOCK][:, None], expected)
