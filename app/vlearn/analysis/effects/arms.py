"""The comparison of arms, in which the patient is what was randomized."""

from itertools import combinations

import numpy as np

from vlearn.analysis.effects.rows import RandomizedRows
from vlearn.arrays import Floats
from vlearn.blocks import Blocks
from vlearn.errors import NotEnoughData
from vlearn.inference.design import ContrastRows
from vlearn.inference.excursion import excursion_effect
from vlearn.reporting.effects import ArmDifference
from vlearn.study import Study
from vlearn.study.data.runs import changes
from vlearn.study.spec.arms import LEARNED

LEARNED_ARM = (
    "An arm that learns is compared as it was served in this trial. Its patients share one "
    "policy, and another run would learn a different one: the interval does not allow for that, "
    "and may be too narrow as a forecast of a new trial."
)


def compare_arms(
    study: Study, blocks: Blocks[RandomizedRows]
) -> tuple[list[ArmDifference], list[str]]:
    """Each arm against each earlier one, and notes on the comparisons.

    Each patient's mean outcome is regressed on their arm and stratum, with the same corrected
    sandwich as an action's effect. A patient with no outcome at all is left out.
    """
    if len(study.arms) < 2:
        return [], []
    patients = np.concatenate(list(blocks.map(_patients)), axis=1)
    arm, mean = patients[:2]
    known, names = ~np.isnan(patients).any(axis=0), list(study.arms)
    differences, notes = [], []
    if unknown := int((~known & (arm >= 0)).sum()):
        notes.append(f"The arms leave out patients with no outcome or stratum: {unknown:,}.")
    for against, one in combinations(range(len(names)), 2):
        rows = np.flatnonzero(known & ((arm == one) | (arm == against)))
        design = ContrastRows(
            rows, arm[rows] == one, np.ones(len(rows)), mean[rows], patients[2:, rows]
        )
        try:
            if np.bincount(design.treated, minlength=2).min() < 2:
                raise NotEnoughData("each needs two patients with an outcome")
            fit = excursion_effect(
                Blocks.of([design]), scale=study.effects.scale, always_correct=True
            )
        except NotEnoughData as error:
            notes.append(f"Arm “{names[one]}” cannot be compared with “{names[against]}”: {error}.")
            continue
        differences.append(
            ArmDifference(
                arm=names[one],
                against=names[against],
                patients=int(fit.extent.rows[1]),
                patients_against=int(fit.extent.rows[0]),
                **fit.beta.intervals()[0]._asdict(),
            )
        )
    if differences and any(one.policy == LEARNED for one in study.arms.values()):
        notes.append(LEARNED_ARM)
    return differences, notes


def _patients(block: RandomizedRows) -> Floats:
    """[arm, mean outcome and strata; patients]."""
    known, patients = ~np.isnan(block.outcome), block.strata.shape[1]
    total = np.bincount(block.patient[known], block.outcome[known], patients)
    count = np.bincount(block.patient[known], minlength=patients)
    mean = total / np.where(count, count, np.nan)
    return np.vstack([block.arm[changes(block.patient)], mean, block.strata])
