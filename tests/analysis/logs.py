"""Small data sets whose true values are known in closed form."""

import numpy as np

import vlearn

# A patient is well (1) or ill (0). P(well next) by [state, action], and the utility's mean.
RECOVERY = np.array([[0.2, 0.7], [0.8, 0.6]])
UTILITY = np.array([[-1.0, -1.2], [1.0, 0.8]])


def chain_study(**changes):
    settings = {"name": "chain", "actions": ["none", "treat"], "state": {"well": {}}}
    return vlearn.Study.parse(settings | {"discount": 0.8} | changes)


def chain_values(treat, discount=0.8):
    """The value when ill and when well, of treating with these two probabilities."""
    policy = np.column_stack([1 - np.array(treat), treat])
    well = (policy * RECOVERY).sum(axis=1)
    step = np.column_stack([1 - well, well])
    return np.linalg.solve(np.eye(2) - discount * step, (policy * UTILITY).sum(axis=1))


def chain_log(patients=100, decisions=40, treat=(0.5, 0.5), seed=0, leaves=(0, 0)):
    """Everyone starts ill. `treat` and `leaves` are probabilities when ill and when well."""
    rng = np.random.default_rng(seed)
    well, stays, rows = np.zeros(patients, dtype=int), np.ones(patients, dtype=bool), []
    for time in range(decisions):
        chance = np.array(treat)[well]
        action = (rng.random(patients) < chance).astype(int)
        row = {
            "patient": np.arange(patients),
            "time": np.full(patients, time),
            "well": well,
            "action": action,
            "probability": np.where(action, chance, 1 - chance),
            "utility": UTILITY[well, action] + rng.normal(0, 0.3, patients),
        }
        rows.append({name: column[stays] for name, column in row.items()})
        stays = stays & (rng.random(patients) >= np.array(leaves)[well])
        well = (rng.random(patients) < RECOVERY[well, action]).astype(int)
    return {name: np.concatenate([row[name] for row in rows]) for name in rows[0]}


def simple_study(**changes):
    settings = {"name": "simple", "actions": ["none", "treat"], "state": {"x": {}}}
    return vlearn.Study.parse(settings | {"discount": 0} | changes)


def simple_log(patients=30, decisions=20, chance=0.5, effect=1.0, seed=0):
    """x is standard normal at every decision, and treating adds `effect` · x to the utility."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(patients * decisions)
    chance = chance(x) if callable(chance) else np.full(len(x), chance)
    action = (rng.random(len(x)) < chance).astype(int)
    return {
        "patient": np.repeat(np.arange(patients), decisions),
        "time": np.tile(np.arange(decisions), patients),
        "x": x,
        "action": action,
        "probability": np.where(action, chance, 1 - chance),
        "utility": effect * x * action + rng.normal(0, 0.5, len(x)),
    }


def without(data, name):
    return {key: column for key, column in data.items() if key != name}


def codes(result):
    return {diagnostic.code for diagnostic in result.diagnostics}


def covers(value, truth, within):
    """The truth is inside a 99.9% interval, which is narrow enough to mean something."""
    return abs(value.estimate - truth) < 3.3 * value.standard_error < within
