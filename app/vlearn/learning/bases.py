"""Bases Φ for the working model of the value, V(s) = Φ(s)ᵀθ. Column 0 is the intercept."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from vlearn.arrays import Bools, Floats, Ints
from vlearn.errors import TooLarge
from vlearn.learning.scaling import Scaling, centre_and_scale, product, with_intercept
from vlearn.learning.transitions import States, Transitions

BasisName = Literal["linear", "polynomial", "gaussian", "forecast"]
Expansion = Callable[[Floats], Floats]

MAX_BASIS_SIZE = 1500
SHAPING_ROWS = 20_000  # enough rows to place a basis; the equation still uses all of them
FORECAST_BUMPS = 7
MAX_FORECASTS = 4
MAX_PRODUCTS = 10
CLEAR_PRODUCT = 3.5  # in standard errors
PRODUCT_SIZE = 0.3  # makes a product about as large as a bump, so that one ridge suits both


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
            following = scaling(sample.next_state.columns)
            expand = _forecast(z[goes_on], following[goes_on], sample.utility[goes_on])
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
    steps = np.clip(np.ascontiguousarray(unit.T) * (count - 1), -15, count + 15)
    heights = np.empty((len(steps), count, len(unit)))
    heights[:, 0] = np.exp(-0.5 * steps**2)
    # Each Gaussian is its neighbour times a factor, which costs less than an exponential.
    factor = np.exp(steps - 0.5)
    for centre in range(1, count):
        np.multiply(heights[:, centre - 1], factor, out=heights[:, centre])
        factor /= np.e
    return heights.reshape(len(steps) * count, len(unit)).T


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
            "forecast": columns + FORECAST_BUMPS * MAX_FORECASTS + MAX_PRODUCTS,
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


def _forecast(now: Floats, following: Floats, utility: Floats) -> Expansion:
    """Linear terms; bumps on forecasts and states; and products that clearly bear on the utility.

    A forecast mixes variables, so this basis can say that a pending dose is good at high glucose
    and bad at low, which no sum of one-variable terms can.
    """
    columns = now.shape[1]
    if len(now) <= columns + 1:
        return np.asarray
    now = np.asfortranarray(now)
    centred = now - now.mean(axis=0)
    centre, scale = centre_and_scale(utility)
    utility = utility / scale - centre / scale
    targets = np.c_[centred.T @ following, centred.T @ utility]
    fitted = np.linalg.solve(centred.T @ centred + np.eye(columns), targets)
    step, unexplained = fitted[:, :-1], utility - centred @ fitted[:, -1]

    candidates = np.hstack([step, step @ step, np.eye(columns)])[:, np.tile(is_graded(now), 3)]
    directions = candidates[:, _most_curved(product(centred, candidates), unexplained)]
    left, right = _clear_products(centred, unexplained)
    forecasts = product(now, directions)
    low, span = forecasts.min(axis=0), np.ptp(forecasts, axis=0)

    def expand(z: Floats) -> Floats:
        curves = bumps((product(z, directions) - low) / span, FORECAST_BUMPS)
        return np.hstack([z, curves, PRODUCT_SIZE * z[:, left] * z[:, right]])

    return expand


def _most_curved(forecasts: Floats, unexplained: Floats) -> list[int]:
    """A few distinct columns, starting from those along which the utility bends most."""
    covariance = forecasts.T @ forecasts / len(forecasts)
    variance = covariance.diagonal()
    folded = np.abs(forecasts) - np.abs(forecasts).mean(axis=0)
    bend = (unexplained @ folded) ** 2 / (np.sum(folded**2, axis=0) + 1e-9)
    chosen: list[int] = []
    for column in np.argsort(-bend.round(6), kind="stable"):
        alike = covariance[column, chosen] ** 2 >= 0.98 * variance[chosen] * variance[column]
        if variance[column] > 0.1 and not alike.any():
            chosen.append(int(column))
        if len(chosen) == MAX_FORECASTS:
            break
    return chosen


def _clear_products(z: Floats, unexplained: Floats) -> tuple[Ints, Ints]:
    """The pairs of columns whose product predicts what the linear terms leave of the utility."""
    weighted = z.T * unexplained
    scores = np.triu(np.abs(weighted @ z) / np.sqrt(weighted**2 @ z**2 + 1e-6), 1).round(6)
    best = np.argsort(-scores, axis=None, kind="stable")[:MAX_PRODUCTS]
    left, right = np.unravel_index(best[scores.flat[best] > CLEAR_PRODUCT], scores.shape)
    return left, right
