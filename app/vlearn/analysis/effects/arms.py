"""The comparison of arms, in which the patient is what was randomized."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from vlearn.analysis.checks.draws import MISSING_LEVEL
from vlearn.analysis.effects.rows import RandomizedRows
from vlearn.arrays import Bools, Floats, Ints
from vlearn.blocks import Blocks
from vlearn.errors import NotEnoughData
from vlearn.inference.design import ContrastRows
from vlearn.inference.excursion import Excursion, Scale, excursion_effect
from vlearn.reporting.estimates import ArmDifference
from vlearn.reporting.words import number, percent
from vlearn.study import Study
from vlearn.study.data.runs import changes
from vlearn.study.spec.arms import LEARNED

LEARNED_ARM = (
    "An arm that learns is compared as it was served in this trial. Its patients share one "
    "policy, and another run would learn a different one: the interval does not allow for that, "
    "and may be too narrow as a forecast of a new trial."
)


@dataclass(frozen=True)
class Patients:
    """An entry for each patient of the trial."""

    arm: Ints
    outcome: Floats  # the mean; NaN if they have none
    missing: Floats  # the share of their outcomes
    decisions: Floats
    withdrawn: Floats
    controls: Floats  # [columns, patients]

    def __add__(self, other: "Patients") -> "Patients":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Patients(*(np.concatenate(pair, axis=-1) for pair in pairs))


@dataclass(frozen=True)
class ArmComparison:
    differences: list[ArmDifference] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    missing: dict[str, float] = field(default_factory=dict)  # the share of outcomes, by arm


def compare_arms(study: Study, blocks: Blocks[RandomizedRows]) -> ArmComparison:
    """Each arm against each earlier one.

    Each patient's mean outcome is regressed on their arm and stratum, with the same corrected
    sandwich as an action's effect. A patient with no outcome at all is left out.
    """
    found, names = ArmComparison(), list(study.arms)
    if len(names) < 2:
        return found
    patients = blocks.sum(_patients)
    arm, known = patients.arm, ~np.isnan([patients.outcome, *patients.controls]).any(axis=0)
    if unknown := int((~known & (arm >= 0)).sum()):
        found.notes.append(f"The arms leave out patients with no outcome or stratum: {unknown:,}.")
    if len(arm) and (arm < 0).all():
        found.notes.append("No patient has an arm; name its column as arm under [columns].")
        return found
    pairs = list(combinations(range(len(names)), 2))
    for against, one in pairs:
        either, treated = (arm == one) | (arm == against), arm == one
        try:
            fit = _regress(
                patients.outcome, treated, either & known, patients.controls, study.effects.scale
            )
        except NotEnoughData as error:
            cause = f"Arm “{names[one]}” cannot be compared with “{names[against]}”: {error}."
            found.notes.append(cause)
            continue
        found.differences.append(
            ArmDifference(
                arm=names[one],
                against=names[against],
                patients=int(fit.extent.rows[1]),
                patients_against=int(fit.extent.rows[0]),
                **fit.beta.intervals()[0]._asdict(),
            )
        )
        found.missing.update({names[n]: patients.missing[arm == n].mean() for n in (one, against)})
        level, pair = MISSING_LEVEL / len(pairs), (names[one], names[against])
        found.warnings.extend([*_unequal_follow_up(patients, treated, either, pair, level)][:1])
    if found.differences and any(one.policy == LEARNED for one in study.arms.values()):
        found.notes.append(LEARNED_ARM)
    return found


def _regress(
    outcome: Floats, treated: Bools, among: Bools, controls: Floats, scale: Scale = "difference"
) -> Excursion:
    rows = np.flatnonzero(among)
    if np.bincount(treated[rows], minlength=2).min() < 2:
        raise NotEnoughData("each needs two patients with an outcome")
    design = ContrastRows(rows, treated[rows], np.ones(len(rows)), outcome[rows], controls[:, rows])
    return excursion_effect(Blocks.of([design]), scale=scale, always_correct=True)


def _unequal_follow_up(
    patients: Patients, treated: Bools, either: Bools, names: tuple[str, str], level: float
) -> Iterator[str]:
    """Outcomes go missing when they are not reported, and when a patient stops early."""
    for values, write, what, own_level in (
        (patients.missing, percent, "The share of outcomes missing", level),
        (patients.withdrawn, percent, "The share of patients who withdrew", level / 2),
        (patients.decisions, number, "A patient’s mean number of decisions", level / 2),
    ):
        try:
            (difference,) = _regress(
                values, treated, either, patients.controls[:0]
            ).beta.intervals()
        except NotEnoughData:
            continue
        if difference.p_value < own_level:
            own, other = (write(values[either & one].mean()) for one in (treated, ~treated))
            yield (
                f"{what} is {own} in arm “{names[0]}” and {other} in “{names[1]}”. Outcomes go "
                "missing unequally, so the comparison of the arms may be biased."
            )


def _patients(block: RandomizedRows) -> Patients:
    first, known = changes(block.patient), ~np.isnan(block.outcome)

    def total(values: Floats | Bools) -> Floats:
        return np.bincount(block.patient, values * 1.0, first.sum()).astype(float)

    decisions, count = total(np.ones(len(known))), total(known)
    return Patients(
        arm=np.where(block.log.pilot, -1, block.log.arm)[first],
        outcome=total(np.nan_to_num(block.outcome)) / np.where(count, count, np.nan),
        missing=total(block.missing) / decisions,
        decisions=decisions,
        withdrawn=block.log.withdrawn[first].astype(float),
        controls=block.strata,
    )
