"""Small logs whose truth is known, for the tests of the mathematics."""

import numpy as np

from vlearn.learning.transitions import States, Transitions


def states(features, allowed=None, actions=2, patient=None):
    rows = len(features)
    return States(
        np.arange(rows) % 10 if patient is None else patient,
        np.asarray(features, dtype=float),
        np.empty((rows, 0)),
        np.ones((rows, actions), dtype=bool) if allowed is None else allowed,
    )


def finite_chain(actions, size=3, exits=False, seed=0):
    """A log that holds each move of a random chain in exact proportion, and the chain itself.

    Returns the transitions, P [state, action, next state] and mean utilities [state, action].
    The first action is logged twice as often as each other one.
    """
    rng = np.random.default_rng(seed)
    counts = rng.multinomial(10, np.ones(size + exits) / (size + exits), (size, actions))
    utilities = rng.normal(-3, 1, counts.shape)
    logged = np.r_[2, np.ones(actions - 1, dtype=int)]
    moves = np.indices(counts.shape).reshape(3, -1)
    now, action, following = np.repeat(moves, (counts * logged[:, None]).ravel(), axis=1)
    levels = np.eye(size + 1)[:, 1:size]
    transitions = Transitions(
        state=states(levels[now], actions=actions),
        action=action,
        probability=logged[action] / logged.sum(),
        utility=utilities[now, action, following],
        next_state=states(levels[following], actions=actions),
        terminal=following == size,
        reference=states(levels[:size], actions=actions),
    )
    return transitions, counts[:, :, :size] / 10, (counts * utilities).sum(axis=2) / 10


def true_values(moves, utilities, policy, discount):
    """Solve the Bellman equation of a finite chain for a policy [state, action]."""
    step = np.einsum("sa,sat->st", policy, moves)
    return np.linalg.solve(np.eye(len(step)) - discount * step, (policy * utilities).sum(axis=1))


def random_log(actions, rows=300, features=3, seed=0):
    """Continuous states, with some actions barred and some terminal rows."""
    rng = np.random.default_rng(seed)
    now = rng.standard_normal((rows, features))
    allowed = rng.random((rows, actions)) < 0.8
    allowed[:, 0] = True
    action = (rng.random((rows, actions)) * allowed).argmax(axis=1)
    following = 0.7 * now + 0.3 * action[:, None] + 0.5 * rng.standard_normal(now.shape)
    return Transitions(
        state=states(now, allowed),
        action=action,
        probability=1 / allowed.sum(axis=1),
        utility=5 + now[:, 0] * action - now[:, 1] ** 2 + rng.standard_normal(rows),
        next_state=states(following, actions=actions),
        terminal=rng.random(rows) < 0.05,
        reference=states(now, allowed),
    )
