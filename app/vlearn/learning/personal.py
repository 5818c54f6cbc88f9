"""Personal policies that leave the universal one only as far as the data shows patients to differ.

An action's advantage, its effect on U + γV(S′), is xᵀ(δ + uᵢ) for patient i, with uᵢ ~ N(0, Σ).
Σ is estimated only in directions where patients differ by more than chance, and is 0 in the rest.
The patient's logits are the universal ones plus a multiple of xᵀE[uᵢ | their data].
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.linalg import orth

from vlearn.arrays import Bools, Floats, Ints
from vlearn.learning.batches import Mapper, batches, products
from vlearn.learning.equation import Equation
from vlearn.learning.scaling import Scaling
from vlearn.learning.transitions import Transitions, blocks

SHARPNESS = 20.0  # logits for an advantage of one standard deviation of the utility
MOST_DIMENSIONS = 32  # of uᵢ: more than one patient's data can tell apart
PRIOR_ROWS = 10.0  # the cohort's say in a patient's own baseline and noise, in decisions
TRACY_WIDOM_95 = 0.98
EM_STEPS = 15


@dataclass(frozen=True)
class Rows:
    """What the cohort's model leaves unexplained, as [patients, rows, ...]."""

    design: Floats
    arms: Floats  # 1{A = a} - 1/m for each allowed action but the first
    residual: Floats
    weight: Floats  # 0 for padding


@dataclass(frozen=True)
class Evidence:
    """Each patient's weighted least squares for uᵢ, net of their own baseline."""

    score: Floats  # [patients, d]
    information: Floats  # [patients, d, d]
    squares: Floats  # the weighted mean of the squared residuals
    weight: Floats  # Σw
    rows: Floats  # (Σw)² / Σw², the effective number
    spread: Floats  # the patient's part in `variance`
    variance: Floats  # [batches, d, d]: of the summed scores, were patients alike


def shrunk_policies(
    terms: Transitions,
    equation: Equation,
    scaling: Scaling,
    universal: Floats,
    sharpness: float = SHARPNESS,
    mapper: Mapper = map,
) -> dict[int, Floats]:
    """β for each patient in `terms` who has had a choice of actions.

    `equation` holds rows of a random part of the cohort, whose patients are in `terms` too.
    `universal` and each result are [p, actions - 1], on the design that `scaling` gives.
    """
    weight = _balancing_weights(terms)
    if not weight.any() or not _balancing_weights(equation.transitions).any():
        return {}
    columns = _leading_columns(universal)

    def design(some: Transitions) -> Floats:
        return scaling.design(some.state.features).take(columns, axis=1)

    x, arms = design(terms), _arms(terms)
    residual, common = _cohort_model(equation, design, terms)

    groups = batches(terms.patient, weight > 0, x.shape[1] * terms.actions)
    tasks = [Rows(one(x), one(arms), one(residual), one(weight) * one.real) for one in groups]
    parts = list(mapper(weigh_evidence, tasks))
    evidence = Evidence(
        *(
            np.concatenate([getattr(part, field.name) for part in parts])
            for field in fields(Evidence)
        )
    )
    patients = np.concatenate([one.patients for one in groups])
    evidence = _centred(evidence, np.isin(patients, equation.transitions.patient))
    departures = posterior_means(evidence, differing_directions(evidence, terms.actions - 1))

    # Against a sharper universal policy, a departure must be as sharp to turn a decision.
    implied = np.linalg.norm(universal[columns]) / (np.linalg.norm(common) + 1e-9)
    scale = np.clip(implied, sharpness, 10 * sharpness)
    coefficients = np.tile(universal, (len(departures), 1, 1))
    coefficients[:, columns] += scale * departures.reshape(len(departures), len(columns), -1)
    return dict(zip(patients.tolist(), coefficients, strict=True))


def weigh_evidence(rows: Rows) -> Evidence:
    """Reduce a batch of patients to the sums that the rest needs."""
    x, w = rows.design, rows.weight
    weight, squared_weight = w.sum(axis=1), (w**2).sum(axis=1)
    residual, z = _net_of_baseline(x, rows.residual, w), _interact(x, rows.arms)
    pulls = w * residual
    return Evidence(
        score=(pulls[:, None] @ z)[:, 0],
        information=products(z, z, w),
        squares=(pulls * residual).sum(axis=1) / weight,
        weight=weight,
        rows=weight**2 / squared_weight,
        spread=(pulls**2).sum(axis=1),
        variance=products(z, z, pulls**2).sum(axis=0, keepdims=True),
    )


def differing_directions(evidence: Evidence, arms: int) -> Floats:
    """[d, k]: the directions of uᵢ in which patients differ by more than chance.

    The intercepts are also tested alone: a plain difference in response is the commonest kind,
    and a test of few dimensions finds it sooner.
    """
    variance, information = evidence.variance.sum(axis=0), evidence.information.sum(axis=0)
    size = len(variance)
    if len(evidence.score) < 2 or evidence.spread.sum() < 1e-12:
        return np.zeros((size, 0))
    patients = evidence.spread.sum() ** 2 / np.sum(evidence.spread**2)
    found = []
    for width in sorted({arms, size}):
        spikes = _spikes(evidence.score[:, :width], variance[:width, :width], patients)
        directions = np.linalg.pinv(information[:width, :width], 1e-9, hermitian=True) @ spikes
        found.append(np.pad(directions, ((0, size - width), (0, 0))))
    return np.asarray(orth(np.hstack(found), rcond=1e-6), dtype=float)


def posterior_means(evidence: Evidence, directions: Floats) -> Floats:
    """E[uᵢ | data] as [patients, d], with Σ and each patient's noise estimated by EM."""
    if not directions.size:
        return np.zeros_like(evidence.score)
    score = (evidence.score @ directions)[..., None]
    information = directions.T @ evidence.information @ directions
    covariance, squares = np.eye(directions.shape[1]) * evidence.squares.mean(), evidence.squares
    for _ in range(EM_STEPS):
        pooled = np.average(squares, weights=evidence.rows)
        noise = (evidence.rows * squares + PRIOR_ROWS * pooled) / (evidence.rows + PRIOR_ROWS)
        precision = (evidence.rows / evidence.weight / np.maximum(noise, 1e-9))[:, None, None]
        mean, second, explained = _moments(covariance, score, information, precision)
        covariance = second.mean(axis=0)
        squares = evidence.squares - explained / evidence.weight
    return np.asarray(mean[..., 0] @ directions.T)


def _moments(
    covariance: Floats, score: Floats, information: Floats, precision: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each patient's E[u] and E[uuᵀ], and how much of their squared residuals u explains."""
    spread = np.eye(len(covariance)) + precision * covariance @ information
    doubt = np.linalg.solve(spread, covariance)
    mean = precision * doubt @ score
    second = doubt + mean @ mean.mT
    explained = 2 * (mean * score).sum(axis=(1, 2)) - (information * second).sum(axis=(1, 2))
    return mean, second, explained


def _centred(evidence: Evidence, cohort: Bools) -> Evidence:
    """Take out what the cohort's patients share: an error in δ is no difference between them."""
    information, score = (
        evidence.information[cohort].sum(axis=0),
        evidence.score[cohort].sum(axis=0),
    )
    shared = np.linalg.pinv(information, 1e-9, hermitian=True) @ score
    return replace(evidence, score=evidence.score - evidence.information @ shared)


def _net_of_baseline(x: Floats, residual: Floats, w: Floats) -> Floats:
    """Each residual, less the patient's own baseline as fitted to their other rows.

    A row has no say in its own baseline, or chance would look like a difference in response.
    """
    typical = (w**2).sum(axis=1) / w.sum(axis=1)
    ridge = np.diag(np.r_[1.0, np.full(x.shape[-1] - 1, PRIOR_ROWS)]) * typical[:, None, None]
    solved = x @ np.linalg.inv(products(x, x, w) + ridge)
    fitted = (solved @ products(x, residual[..., None], w))[..., 0]
    return np.asarray((residual - fitted) / (1 - w * np.einsum("ntp,ntp->nt", solved, x)))


def _spikes(scores: Floats, variance: Floats, patients: float) -> Floats:
    """Principal axes of the scores that pass the largest that noise gives (Johnstone 2001)."""
    sizes, axes = np.linalg.eigh(variance)
    kept: Bools = sizes > max(1e-9 * sizes[-1], 1e-12)
    if not kept.any():
        return axes[:, kept]
    roots, axes = np.sqrt(sizes[kept]), axes[:, kept]
    white = scores @ axes / roots
    heights, spikes = np.linalg.eigh(white.T @ white)
    n, d = np.sqrt(patients - 0.5), np.sqrt(len(roots) - 0.5)
    edge = (n + d) ** 2 + TRACY_WIDOM_95 * (n + d) * np.cbrt(1 / n + 1 / d)
    return np.asarray(axes * roots @ spikes[:, heights > edge / patients])


def _cohort_model(
    equation: Equation, design: Callable[[Transitions], Floats], terms: Transitions
) -> tuple[Floats, Floats]:
    """Regress U + γV(S′) on the value basis and the actions, in the cohort's sample.

    Returns the residuals of `terms`, and δ. V is the logged policy's value: it needs no weights,
    and reflects what patients really get.
    """
    basis, discount, cohort = equation.basis, equation.discount, equation.transitions
    theta = equation.solve(np.ones(len(cohort))).theta
    level = equation.offset / equation.scale

    def regression(some: Transitions) -> tuple[Floats, Floats]:
        phi = basis(some.state)
        # Most next states are the state of the next row, whose Φ is at hand.
        ahead = np.roll(phi @ theta, -1)
        apart = (np.roll(some.state.columns, -1, axis=0) != some.next_state.columns).any(axis=1)
        ahead[apart] = basis(some.next_state[apart]) @ theta
        following = np.where(some.terminal, 0.0, ahead + level)
        return phi, some.utility / equation.scale + discount * following - level

    phi, target = regression(cohort)
    arms, weight = _arms(cohort), _balancing_weights(cohort)
    weight /= weight[weight > 0].mean()
    regressors = np.hstack([phi, _interact(design(cohort), arms)])
    fitted = _ridge(regressors, target, weight)
    # An effect that bends with a lasting state would otherwise pass for a patient's own.
    rest = target - regressors @ fitted
    bends = np.column_stack([_ridge(phi * arm[:, None], rest, weight) for arm in arms.T])
    baseline, common = np.split(fitted, [basis.size])
    effects = common.reshape(-1, arms.shape[1])

    def residuals(some: Transitions) -> Floats:
        phi, target = regression(some)
        effect = np.einsum("na,na->n", design(some) @ effects + phi @ bends, _arms(some))
        return np.asarray(target - phi @ baseline - effect)

    return np.concatenate([residuals(terms[rows]) for rows in blocks(len(terms), 2_000)]), common


def _ridge(regressors: Floats, target: Floats, weight: Floats) -> Floats:
    """Weighted least squares, with one row's weight on 0 for all but the first coefficient."""
    weighted = regressors.T * weight
    penalty = np.diag(np.r_[1e-6, np.ones(len(weighted) - 1)])
    return np.asarray(np.linalg.solve(weighted @ regressors + penalty, weighted @ target))


def _arms(terms: Transitions) -> Floats:
    allowed = terms.state.allowed
    taken = terms.action[:, None] == np.arange(terms.actions)
    return np.asarray(taken - allowed / allowed.sum(axis=1, keepdims=True))[:, 1:]


def _balancing_weights(terms: Transitions) -> Floats:
    """Weights under which each allowed action is as common as another, whatever was served.

    With two actions 1 - μ does that as well as 1/μ does, and with less noise. A row that offered no
    choice, or whose action the rules now bar, gets 0.
    """
    allowed, chance = terms.state.allowed, terms.probability
    chosen = allowed[:, 1:].any(axis=1) & allowed[np.arange(len(terms)), terms.action]
    return np.where(chosen, np.maximum(1 - chance, 1e-6) if terms.actions == 2 else 1 / chance, 0)


def _interact(x: Floats, arms: Floats) -> Floats:
    """Each column of x times each arm, in the order of a flattened β."""
    return (x[..., :, None] * arms[..., None, :]).reshape(*x.shape[:-1], -1)


def _leading_columns(universal: Floats) -> Ints:
    """The intercept and as many features as there is room for, the most influential first."""
    room = max(MOST_DIMENSIONS // universal.shape[1], 1)
    influence = np.r_[np.inf, np.linalg.norm(universal[1:], axis=1)]
    return np.sort(np.argsort(-influence, kind="stable")[:room])
