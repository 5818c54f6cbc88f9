"""Bases Φ for the working model of the value, V(s) = Φ(s)ᵀθ. Column 0 is the intercept."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from vlearn.arrays import Bools, Floats, Ints
from vlearn.errors import TooLarge
from vlearn.learning.bends import LINEAR, Bends
from vlearn.learning.scaling import Scaling, centre_and_scale, product, with_intercept
from vlearn.learning.transitions import States, Transitions

BasisName = Literal["linear", "polynomial", "gaussian", "forecast"]

MAX_BASIS_SIZE = 1500
GAUSSIAN_BUMPS = 5
SHAPING_ROWS = 20_000  # enough rows to place a basis; the equation still uses all of them
FORECAST_BUMPS = 7
MAX_FORECASTS = 4
MAX_PRODUCTS = 10
CLEAR_PRODUCT = 3.5  # in standard errors
PRODUCT_SIZE = 0.3  # makes a product about as large as a bump, so that one ridge suits both


@dataclass(frozen=True)
class Curves:
    """The terms of a basis that are not linear in the standardized state z.

    They are `count` bumps along each direction, over its logged range; products of two columns,
    times `product_size`; and a multiquadric around each centre.
    """

    directions: Floats  # [columns, d], scaled so that zᵀd - low lies in [0, 1]
    low: Floats = field(default_factory=lambda: np.zeros(0))
    count: int = 1
    products: Bends = LINEAR
    product_size: float = 1.0
    centres: Floats | None = None

    def __len__(self) -> int:
        centres = 0 if self.centres is None else len(self.centres)
        return len(self.low) * self.count + len(self.products) + centres

    def __call__(self, z: Floats) -> list[Floats]:
        """Blocks of columns. Those of z past the ones that the curves were placed by are unused."""
        z = z[:, : len(self.directions)]
        parts = [bumps(product(z, self.directions) - self.low, self.count)] if len(self.low) else []
        if self.products:
            parts.append(self.product_size * self.products(z))
        return parts if self.centres is None else [*parts, multiquadrics(z, self.centres)]


@dataclass(frozen=True)
class Basis:
    """Call it on states to get Φ = [1, the linear columns of z, curves], as [rows, size]."""

    name: BasisName
    scaling: Scaling
    linear: Bools  # [columns]
    curves: Curves

    @property
    def size(self) -> int:
        return 1 + int(self.linear.sum()) + len(self.curves)

    def __call__(self, states: States) -> Floats:
        z = self.scaling(states.columns)
        return with_intercept(z if self.linear.all() else z[:, self.linear], *self.curves(z))


def make_basis(name: BasisName, transitions: Transitions) -> Basis:
    """The named basis, placed where the logged states lie."""
    sample, scaling = thinned(transitions), Scaling.of(transitions.state.columns)
    z, following = scaling(sample.state.columns), scaling(sample.next_state.columns)
    curves = make_curves(name, z, following, sample.utility, sample.terminal)
    linear = ~is_graded(z) if name == "gaussian" else np.ones(z.shape[1], dtype=bool)
    return Basis(name, scaling, linear, curves)


def make_curves(
    name: BasisName, z: Floats, following: Floats, utility: Floats, terminal: Bools
) -> Curves:
    """The curves of the named basis, from standardized states and next states."""
    _check_size(name, z.shape[1])
    identity = np.eye(z.shape[1])
    if name == "polynomial":
        left, right = np.triu_indices(z.shape[1])
        distinct = (left != right) | is_graded(z)[left]
        return Curves(identity[:, :0], products=_products(left[distinct], right[distinct]))
    if name == "gaussian":  # the paper's: five bumps on each column
        return _bumps_along(identity[:, is_graded(z)], z, GAUSSIAN_BUMPS)
    if name == "linear" or np.count_nonzero(~terminal) <= z.shape[1] + 1:
        return Curves(identity[:, :0])
    rows = ~terminal if terminal.any() else slice(None)
    return _forecast(z[rows], following[rows], utility[rows])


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


def multiquadrics(z: Floats, centres: Floats) -> Floats:
    """√(¼ + ‖z - c‖²) for each centre: a rounded cone, which extrapolates as a line does."""
    squares = product(z, -2 * centres.T)
    squares += (z**2).sum(axis=1)[:, None]
    squares += (centres**2).sum(axis=1) + 0.25
    return np.sqrt(squares, out=squares)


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
            "gaussian": GAUSSIAN_BUMPS * columns,
            "forecast": columns + FORECAST_BUMPS * MAX_FORECASTS + MAX_PRODUCTS,
        }[name]
    )
    if most > MAX_BASIS_SIZE:
        raise TooLarge(
            f"A {name} basis on {columns} state columns has up to {most:,} terms, and the limit "
            f"is {MAX_BASIS_SIZE:,}. Choose a smaller basis, or fewer variables, levels or lags.",
            field="estimator.basis",
        )


def _products(left: Ints, right: Ints) -> Bends:
    return Bends(products=tuple(zip(left.tolist(), right.tolist(), strict=True)))


def _bumps_along(directions: Floats, z: Floats, count: int) -> Curves:
    positions = product(z, directions)
    span = np.ptp(positions, axis=0)
    return Curves(directions / span, positions.min(axis=0) / span, count)


def _forecast(now: Floats, following: Floats, utility: Floats) -> Curves:
    """Bumps on forecasts and states, and products that clearly bear on the utility.

    A forecast mixes variables, so this basis can say that a pending dose is good at high glucose
    and bad at low, which no sum of one-variable terms can.
    """
    now, columns = np.asfortranarray(now), now.shape[1]
    centred = now - now.mean(axis=0)
    centre, scale = centre_and_scale(utility)
    utility = utility / scale - centre / scale
    targets = np.c_[centred.T @ following, centred.T @ utility]
    fitted = np.linalg.solve(centred.T @ centred + np.eye(columns), targets)
    step, unexplained = fitted[:, :-1], utility - centred @ fitted[:, -1]

    candidates = np.hstack([step, step @ step, np.eye(columns)])[:, np.tile(is_graded(now), 3)]
    directions = candidates[:, _most_curved(product(centred, candidates), unexplained)]
    products = _clear_products(centred, unexplained)
    curves = _bumps_along(directions, now, FORECAST_BUMPS)
    return replace(curves, products=products, product_size=PRODUCT_SIZE)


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


def _clear_products(z: Floats, unexplained: Floats) -> Bends:
    """The pairs of columns whose product predicts what the linear terms leave of the utility."""
    weighted = z.T * unexplained
    scores = np.triu(np.abs(weighted @ z) / np.sqrt(weighted**2 @ z**2 + 1e-6), 1).round(6)
    best = np.argsort(-scores, axis=None, kind="stable")[:MAX_PRODUCTS]
    left, right = np.unravel_index(best[scores.flat[best] > CLEAR_PRODUCT], scores.shape)
    return _products(left, right)
