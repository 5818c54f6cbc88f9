"""Causal excursion effects: WCLS for a difference, and EMEE for a ratio.

Boruvka, Almirall, Witkiewitz and Murphy (2018); Qian, Yoo, Klasnja, Almirall and Murphy (2021).
Both solve Σ W·r(θ)·x = 0 for θ = (α, β), and differ only in the residual r. Every step is a sum
over blocks of patients.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from vlearn.arrays import Floats, Ints
from vlearn.blocks import Blocks
from vlearn.errors import NotEnoughData
from vlearn.inference.design import ContrastRows, Model, independent
from vlearn.inference.wald import Estimates

Scale = Literal["difference", "ratio"]

LARGEST = 1e70  # the fourth power of more would overflow
CORRECTED_UP_TO = 50  # patients; above it MRTAnalysis leaves a difference's variance uncorrected
# Where a term rests on only some patients, in effect, the variance is corrected too. Its degrees
# of freedom follow them (Bell and McCaffrey, 2002) if they are few, or under a quarter of all.
SOME_PATIENTS, FEW_PATIENTS = 20, 10
NEWTON_STEPS = 60
SOLVED = 1e-20  # of the squared score, against the outcome's size; rounding leaves about 1e-30
RESOLUTION = 1e-12  # the least standard error, as a share of the outcome's range
SHARED_PATIENT = 1e-10  # keeps M − Mᵢ invertible where only one patient has some level


class Aliased(NotEnoughData):
    """The effect's slope on the moderator in `column` is not determined by the rows."""

    def __init__(self, column: int) -> None:
        super().__init__("a moderator cannot be told apart from the terms before it")
        self.column = column


@dataclass(frozen=True)
class Extent:
    """What a first pass finds. Pairs are (untreated, treated)."""

    patients: int
    rows: Ints
    outcomes: Floats  # the sum in each group
    sums: Floats  # of each column
    ranges: list[Floats]  # of each block, [least and most, (p untreated, p treated, Y, columns)]


@dataclass(frozen=True)
class Excursion:
    """The effect is fᵀβ, on the log scale for a ratio, with f = (1, moderators)."""

    beta: Estimates  # for the intercept and `model.moderators`, in the columns' own units
    model: Model
    theta: Floats  # for `model.regressors`
    extent: Extent
    effective_patients: Floats  # for each of β: how many equal patients its information equals

    def explained(self, design: ContrastRows) -> Floats:
        """gᵀα: what the model expects of each row before its action is drawn."""
        split = self.model.effect.start
        return self.theta[:split] @ self.model.regressors(design)[:split]


def wcls(
    theta: Floats, x: Floats, design: ContrastRows, model: Model
) -> tuple[Floats, Floats, Floats]:
    """r = Y − xᵀθ, with −∂r/∂θ = x twice: whole, and as the small-sample correction takes it."""
    return design.outcome - theta @ x, x, x


def emee(
    theta: Floats, x: Floats, design: ContrastRows, model: Model
) -> tuple[Floats, Floats, Floats]:
    """r = exp(−A·fᵀβ)·(Y − exp(gᵀα + A·fᵀβ)), with −∂r/∂θ: whole, and through the bracket only."""
    split = model.effect.start
    g, treated_f = x[:split], x[: len(x) - split] * design.treated
    untreated_mean = np.exp(theta[:split] @ g)
    without_effect = design.outcome * np.exp(-theta[split:] @ treated_f)
    whole = np.vstack([g * untreated_mean, treated_f * without_effect])
    bracket = np.vstack([whole[:split], treated_f * untreated_mean])
    return without_effect - untreated_mean, whole, bracket


RESIDUALS = {"difference": wcls, "ratio": emee}


def excursion_effect(
    blocks: Blocks[ContrastRows],
    moderators: int = 0,
    scale: Scale = "difference",
    numerator: float | None = None,
    *,
    always_correct: bool = False,
) -> Excursion:
    """The effect of treatment, given the first `moderators` columns.

    Constant columns, and controls that other columns determine, are left out of the model.
    Raises NotEnoughData, with the cause, where the rows cannot give an estimate or its variance.
    """
    extent = blocks.sum(_extent)
    least, most = np.min(extent.ranges, axis=0)[0], np.max(extent.ranges, axis=0)[1]
    _require_contrast(extent, least[2], most[2], scale)
    if max(-least.min(), most.max()) > LARGEST:
        raise NotEnoughData("a value is too large to be real; set its min and max, or rescale it")
    if numerator is None:
        constant = np.allclose(least[:2], most[:2], rtol=0, atol=1e-12)
        numerator = float(most[1] / most[:2].sum()) if constant else 0.5
    varying = np.flatnonzero(least[3:] < most[3:])
    centre = extent.sums / extent.rows.sum()
    model = Model(numerator, centre, varying[varying < moderators], varying[varying >= moderators])

    start = np.zeros(model.effect.start + 1 + len(model.moderators))
    score, gram = blocks.sum(_equation, model, start, "difference")
    model, kept = _without_aliases(model, gram)
    score, gram = score[kept], gram[np.ix_(kept, kept)]
    freedom = extent.patients - len(score)
    if freedom < 1:
        raise NotEnoughData(
            f"a model of {len(score)} terms needs at least {len(score) + 1} patients, and there "
            f"are {extent.patients}"
        )
    if scale == "difference":
        theta, jacobian = np.linalg.solve(gram, score), gram
    else:
        theta, jacobian = _newton(blocks, model, gram, score[0] / gram[0, 0])

    # The intercept is reported at moderators of 0, and not at their centre.
    report = np.eye(len(theta))[model.effect]
    report[0, model.effect][1:] = -centre[model.moderators]
    shares = blocks.sum(_information, model, gram, report)
    behind = shares[0] ** 2 / shares[1]
    correct = always_correct or scale == "ratio" or extent.patients <= CORRECTED_UP_TO
    correct = correct or behind.min() < SOME_PATIENTS
    covariance = blocks.sum(_sandwich, model, theta, scale, jacobian, report, correct)
    if scale == "difference":
        covariance[0, 0] += (RESOLUTION * (most[2] - least[2])) ** 2
    few = behind < min(max(FEW_PATIENTS, extent.patients / 4), SOME_PATIENTS, extent.patients / 2)
    freedoms = np.where(few, np.rint(behind - 1).clip(1, freedom), freedom).astype(np.int64)
    return Excursion(Estimates(report @ theta, covariance, freedoms), model, theta, extent, behind)


def _extent(design: ContrastRows) -> Extent:
    treated = design.treated
    parts = [design.probability[~treated], design.probability[treated], design.outcome]
    parts += list(design.columns)
    ranges = np.array([(part.min(initial=np.inf), part.max(initial=-np.inf)) for part in parts]).T
    return Extent(
        len(design.starts),
        np.bincount(treated, minlength=2),
        np.bincount(treated, design.outcome, minlength=2).astype(float),
        design.columns.sum(axis=1),
        [ranges],
    )


def _require_contrast(extent: Extent, least: float, most: float, scale: Scale) -> None:
    if not extent.rows.all():
        untreated, treated = extent.rows
        raise NotEnoughData(f"{treated:,} usable rows have the one, and {untreated:,} the other")
    if least == most:
        raise NotEnoughData(f"the outcome is {least:g} in every usable row")
    if scale == "ratio" and least < 0:
        raise NotEnoughData(
            f"a ratio needs an outcome of 0 or more, and one is {least:g}; use the difference",
            "effects.scale",
        )
    if scale == "ratio" and not extent.outcomes.all():
        raise NotEnoughData("the outcome is always 0 with one of the two; use the difference")


def _without_aliases(model: Model, gram: Floats) -> tuple[Model, Ints]:
    """The model without the controls that say nothing new, and the regressors that remain."""
    kept = independent(gram)
    moderators = len(model.moderators)
    estimable = kept[: 1 + moderators] & kept[model.effect]
    if not estimable[0]:
        raise NotEnoughData("the moderators and controls tell which action was taken; use fewer")
    if not estimable.all():
        raise Aliased(int(model.moderators[estimable.argmin() - 1]))
    controls = model.controls[kept[1 + moderators : model.effect.start]]
    return replace(model, controls=controls), np.flatnonzero(kept)


def _equation(
    design: ContrastRows, model: Model, theta: Floats, scale: Scale
) -> tuple[Floats, Floats]:
    """The score u = Σ W·r·x, and M = −∂u/∂θ."""
    x = model.regressors(design)
    with np.errstate(over="ignore", invalid="ignore"):  # Newton's method takes back such a step.
        residual, slope, _ = RESIDUALS[scale](theta, x, design, model)
        weighted = x * model.weights(design)
        return weighted @ residual, weighted @ slope.T


def _newton(
    blocks: Blocks[ContrastRows], model: Model, gram: Floats, mean: float
) -> tuple[Floats, Floats]:
    """EMEE's root and M there. A step that does not shrink the score is halved."""
    metric = np.linalg.inv(gram) / (gram[0, 0] * mean**2)
    spread = np.sqrt(np.diag(gram) / gram[0, 0])
    theta, step, best = np.zeros(len(gram)), np.zeros(len(gram)), np.inf
    theta[0] = np.log(mean)
    for _ in range(NEWTON_STEPS):
        score, jacobian = blocks.sum(_equation, model, theta + step, "ratio")
        with np.errstate(over="ignore", invalid="ignore"):
            size = score @ metric @ score
        if not size < best:
            step /= 2
            continue
        theta, best = theta + step, size
        try:
            step = np.linalg.solve(jacobian, score)
        except np.linalg.LinAlgError:
            break
        # A control's coefficient may run off to −∞, at a level with no events. The effect may not.
        if best < SOLVED:
            if np.abs(step * spread)[model.effect].max() < 1e-6:
                return theta, jacobian
            break
    raise NotEnoughData(
        "the ratio has no finite estimate, as when the outcome is always 0 at some level of a "
        "moderator; use fewer moderators, or the difference"
    )


def _sandwich(
    design: ContrastRows,
    model: Model,
    theta: Floats,
    scale: Scale,
    jacobian: Floats,
    report: Floats,
    correct: bool,
) -> Floats:
    """Σ dᵢdᵢᵀ over patients, with dᵢ = (M − Mᵢ)⁻¹uᵢ (Mancl and DeRouen, 2001) or else M⁻¹uᵢ."""
    x, weights, starts = model.regressors(design), model.weights(design), design.starts
    residual, _, slope = RESIDUALS[scale](theta, x, design, model)
    if correct:
        influence = np.empty((len(theta), len(starts)))
        weighted, whole = x * weights, jacobian * (1 + SHARED_PATIENT)
        ends = np.append(starts, len(weights))[1:]
        for patient, rows in enumerate(map(slice, starts, ends)):
            own = weighted[:, rows]
            influence[:, patient] = np.linalg.solve(
                whole - own @ slope[:, rows].T, own @ residual[rows]
            )
        influence = report @ influence
    else:
        by_row = report @ np.linalg.inv(jacobian) @ x * (weights * residual)
        influence = np.add.reduceat(by_row, starts, axis=1)
    return np.asarray(influence @ influence.T)


def _information(design: ContrastRows, model: Model, gram: Floats, report: Floats) -> Floats:
    """The sum of the patients' shares in the information on each term, and of their squares."""
    by_row = report @ np.linalg.inv(gram) @ model.regressors(design) * model.weights(design)
    shares = np.add.reduceat(by_row**2, design.starts, axis=1)
    return np.stack([shares.sum(axis=1), (shares**2).sum(axis=1)])
