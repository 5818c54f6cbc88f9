"""Micro-randomized trials with known effects, as columns."""

import numpy as np

from vlearn import Study

SETTINGS = {"name": "trial", "actions": ["none", "send"], "state": {"x": {}, "z": {}}}
STUDY = Study.parse(SETTINGS)


def randomized(seed=0, patients=40, decisions=60, chance=lambda x: 0.5 + 0.3 * np.tanh(x)):
    """Columns without an outcome, and the generator. The chance of sending depends on x."""
    rng = np.random.default_rng(seed)
    rows = patients * decisions
    x, z = rng.normal(size=(2, rows))
    available = rng.random(rows) < 0.8
    sending = chance(x) * available
    action = (rng.random(rows) < sending).astype(int)
    columns = {
        "patient": np.arange(rows) // decisions,
        "time": np.arange(rows) % decisions,
        "x": x,
        "z": z,
        "available": available,
        "action": action,
        "probability": np.where(action, sending, 1 - sending),
    }
    return columns, rng


def numeric(seed=0, effect=0.3, slope=0.2, **design):
    """The effect is `effect` + `slope`·z. No linear control explains the outcome's part in x."""
    data, rng = randomized(seed, **design)
    level = rng.normal(size=data["patient"].max() + 1)[data["patient"]]
    noise = level + np.exp(np.tanh(data["x"])) + rng.normal(size=len(level))
    return data | {"utility": data["action"] * (effect + slope * data["z"]) + noise}


def counts(seed=0, effect=0.3, slope=0.2, **design):
    """The same on the log scale, with a Poisson outcome."""
    data, rng = randomized(seed, **design)
    log_mean = np.abs(data["x"]) / 2 - 1 + data["action"] * (effect + slope * data["z"])
    return data | {"utility": rng.poisson(np.exp(log_mean))}


def near(effect, truth):
    """Within four standard errors, which are small enough to tell the truth from 0."""
    return abs(effect.estimate - truth) < 4 * effect.standard_error < max(abs(truth), 0.2)
