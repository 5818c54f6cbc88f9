"""Bases Φ for the working model of the value, V(s) = Φ(s)ᵀθ. Column 0 is the intercept."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from vlearn.arrays import Bools, Floats, Ints
from vlearn.errors import TooLarge
from vlearn.learning.scaling import Scaling, with_intercept
from vlearn.learning.transitions import States, Transitions

BasisName = Literal["linear", "polynomial", "gaussian", "forecast"]
Expansion = Callable[[Floats], Floats]

MAX_BASIS_SIZE = 1500
SHAPING_ROWS = 20_000  # enough rows to place a basis; the equation still uses all of them
FORECAST_BUMPS = 9
MAX_FORECASTS = 6


@dataclass(frozen=True)
class Basis:
    """Call it on states to get Φ [rows, size]."""

    name: BasisName
    size: int
    scaling: Scaling
    expand: Expansion

    def __call__(self, states: States) -> Floats:
        z = self.scaling(states.columns)
        return with_intercept(self.expand(z))


def make_basis(name: BasisName, transitions: Transitions) -> Basis:
    """The named basis, placed where the logged states lie."""
    sample = thinned(transitions)
    scaling = Scaling.of(transitions.state.columns)
    z = scaling(sample.state.columns)
    _check_size(name, z.shape[1])
    match name:
        case "linear":
            expand: Expansion = np.asarray
        case "polynomial":
            expand = _polynomial(z)
        case "gaussian":
            expand = _gaussian(z)
        case "forecast":
            goes_on = ~sample.terminal
            expand = _forecast(z[goes_on], scaling(sample.next_state.columns)[goes_on])
    return Basis(name, 1 + expand(z[:1]).shape[1], scaling, expand)


def thinned(transitions: Transitions, rows: int = SHAPING_ROWS) -> Transitions:
    """At most `rows` terms, the same ones each time."""
    return transitions[thinning(len(transitions), rows)]


def thinning(count: int, most: int) -> Ints | slice:
    """Which of `count` rows to take, in order, so as to have at most `most`."""
    if count <= most:
        return slice(None)
    return np.sort(np.random.default_rng(0).permutation(count)[:most])


def bumps(unit: Floats, count: int) -> Floats:
    """Gaussians at `count` even steps over [0, 1], one step wide, for each column of `unit`."""
    distance = unit[:, :, None] * (count - 1) - np.arange(count)
    heights: Floats = np.exp(-0.5 * distance**2)
    return heights.reshape(len(unit), unit.shape[1] * count)


def is_graded(z: Floats) -> Bools:
    """Which columns take more than two values; any function of the others is linear."""
    inner = (z > z.min(axis=0)) & (z < z.max(axis=0))
    return np.asarray(inner.any(axis=0))


def _check_size(name: BasisName, columns: int) -> None:
    most = (
        1
        + {
            "linear": columns,
            "polynomial": columns * (columns + 3) // 2,
            "gaussian": 5 * columns,
            "forecast": columns + FORECAST_BUMPS * MAX_FORECASTS,
        }[name]
    )
    if most > MAX_BASIS_SIZE:
        raise TooLarge(
            f"A {name} basis on {columns} state columns has up to {most:,} terms, and the limit "
            f"is {MAX_BASIS_SIZE:,}. Choose a smaller basis, or fewer variables, levels or lags.",
            field="estimator.basis",
        )


def _polynomial(z: Floats) -> Expansion:
    """Linear terms, products of two columns, and squares."""
    left, right = np.triu_indices(z.shape[1])
    distinct = (left != right) | is_graded(z)[left]
    left, right = left[distinct], right[distinct]
    return lambda z: np.hstack([z, z[:, left] * z[:, right]])


def _gaussian(z: Floats) -> Expansion:
    """The paper's basis: five bumps of width 0.25 on each column scaled to [0, 1]."""
    graded = is_graded(z)
    low, span = z.min(axis=0)[graded], np.ptp(z, axis=0)[graded]
    return lambda z: np.hstack([z[:, ~graded], bumps((z[:, graded] - low) / span, 5)])


def _forecast(now: Floats, following: Floats) -> Expansion:
    """Linear terms, and bumps on the predictable parts of the next two states.

    A forecast mixes variables, so this basis can say that a pending dose is good at high glucose
    and bad at low, which no sum of one-variable terms can.
    """
    if len(now) <= now.shape[1] + 1:
        return np.asarray
    centred = now - now.mean(axis=0)
    step = np.linalg.solve(centred.T @ centred + np.eye(now.shape[1]), centred.T @ following)
    directions = np.hstack([step, step @ step])
    forecasts = centred @ directions
    explained = forecasts.var(axis=0)
    useful = (explained > 0.1) & np.tile(is_graded(now), 2)
    chosen: list[int] = []
    for column in np.argsort(-explained.round(9), kind="stable"):
        if useful[column] and len(chosen) < MAX_FORECASTS:
            likeness = forecasts[:, chosen].T @ forecasts[:, column] / len(now)
            if np.all(likeness**2 < 0.98 * explained[chosen] * explained[column]):
                chosen.append(int(column))
    directions = directions[:, chosen]
    low, span = (now @ directions).min(axis=0), np.ptp(now @ directions, axis=0)
    return lambda z: np.hstack([z, bumps((z @ directions - low) / span, FORECAST_BUMPS)])
