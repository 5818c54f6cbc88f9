"""A study and a block of its log, as the hierarchical model sees them."""

import numpy as np

from vlearn.analysis.sample import Block
from vlearn.learning.bayes.groups import Belief, Layout
from vlearn.learning.bayes.rows import Rows
from vlearn.learning.policy import renormalize
from vlearn.learning.scaling import side_by_side, take
from vlearn.study import Study, feature_names
from vlearn.study.data.runs import decayed_sums
from vlearn.study.memory.recent import doses, recencies

CLOCK = "clock.decision"


def history_names(study: Study) -> list[str]:
    """The inputs beyond the study's variables that a policy may use, in the order of `Layout`."""
    return [CLOCK, *doses(study), *recencies(study)] if study.learning.history == "auto" else []


def layout_of(study: Study) -> Layout:
    history = study.learning.history == "auto"
    variables = [name.partition("=")[0] for name in feature_names(study.variables)]
    return Layout(
        variable=np.unique(variables, return_inverse=True)[1],
        parts=np.array(list(study.parts.values())).T,
        doses=history * len(doses(study)),
        nonlinear=study.estimator.policy == "auto",
    )


def beliefs_of(study: Study) -> list[Belief]:
    return [
        Belief(actions, () if feature is None else (feature,), expected.mean, expected.sd)
        for actions, feature, expected in study.stated_priors
    ]


def rows_of(block: Block, study: Study) -> Rows:
    """`study` has the settings for learning, which may differ from the block's."""
    terms, chain, (centred, weight) = block.transitions, block.chain, block.centring
    actions, decays = layout_of(study).traces
    excess = np.eye(len(chain.start))[chain.log.action] - renormalize(chain.start, chain.offered)
    steps = np.hstack([one @ (actions * (1 - decays)) for one in (excess, excess - block.centred)])
    sums = np.roll(decayed_sums(steps, block.turn, np.tile(decays, 2)), 1, axis=0)
    traces, expected = np.hsplit(take(sums * (block.turn > 0)[:, None], block.terms), 2)
    history = [block.inputs[name] for name in history_names(study)]
    leaving = chain.terminal * block.study.discount * (block.study.exit_utility or 0)
    weight = weight * np.where(chain.log.pilot, study.learning.pilot_weight, 1)
    return Rows(
        state=terms.state.columns,
        next_state=terms.next_state.columns,
        history=np.reshape(history, (len(history), len(terms))).T,
        traces=traces,
        expected=side_by_side((centred - excess)[block.terms, :1], expected),
        terminal=terms.terminal,
        utility=terms.utility - leaving[block.terms],
        allowed=terms.state.allowed,
        action=terms.action,
        centred=centred[block.terms],
        weight=weight[block.terms],
        patient=terms.patient,
        fold=block.folds,
    )
