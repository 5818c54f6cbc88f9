"""The comparison of arms, in which the patient is what was randomized."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from vlearn.analysis.checks.draws import MISSING_LEVEL
from vlearn.analysis.effects.rows import RandomizedRows
from vlearn.arrays import Bools, Floats, Ints
from vlearn.blocks import Blocks
from vlearn.errors import NotEnoughData
from vlearn.inference.design import ContrastRows
from vlearn.inference.excursion import Scale, excursion_effect
from vlearn.inference.survival import log_hazard_ratio
from vlearn.inference.wald import Interval
from vlearn.reporting.estimates import ArmDifference
from vlearn.reporting.words import listed, number, percent
from vlearn.study.data.analysed import Regression
from vlearn.study.data.roster import Roster, clusters_of
from vlearn.study.data.runs import changes
from vlearn.study.expressions import Expression
from vlearn.study.spec.arms import LEARNED

LEARNED_ARM = (
    "An arm that learns is compared as it was served in this trial. Its patients share one "
    "policy, and another run would learn a different one: the interval does not allow for that, "
    "and may be too narrow as a forecast of a new trial."
)
METHODS = {
    "proximal": "Of each patient’s mean outcome over all their decisions, by the arm allocated.",
    "distal": "Of each patient’s outcome at follow-up, by the arm allocated.",
    "withdrawal": "The hazard ratio of withdrawing, by Cox regression on the arm allocated.",
}
PATIENTS_FOR_EACH_CONTROL = 10
FEWEST_EVENTS = 5  # in each arm, below which the interval of a hazard ratio is rough


@dataclass(frozen=True)
class Patients:
    """An entry for each patient of the trial."""

    arm: Ints
    cluster: Ints
    outcome: Floats  # NaN if they have none
    missing: Floats  # the share of their outcomes
    length: Floats  # of their part: in decisions, or for a withdrawal in time
    withdrawn: Floats
    controls: Floats  # [columns, patients]

    def __add__(self, other: "Patients") -> "Patients":
        other = replace(other, cluster=other.cluster + self.cluster.max(initial=-1) + 1)
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Patients(*(np.concatenate(pair, axis=-1) for pair in pairs))


@dataclass(frozen=True)
class ArmComparison:
    method: str = METHODS["proximal"]
    differences: list[ArmDifference] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    missing: dict[str, float] = field(default_factory=dict)  # the share of outcomes, by arm


def compare_arms(
    regression: Regression, blocks: Blocks[RandomizedRows], roster: Roster | None
) -> ArmComparison:
    """Each arm against each earlier one. `roster` is needed for an outcome that comes once.

    Each patient's outcome is regressed on their arm and stratum, with the same corrected sandwich
    as an action's effect. A patient with no outcome at all is left out.
    """
    study, names = regression.study, list(regression.study.arms)
    if len(names) < 2:
        return ArmComparison()
    if roster is None or not (regression.is_distal or regression.is_withdrawal):
        found, patients = ArmComparison(), blocks.sum(_of_rows)
    elif regression.where and regression.where.names - set(study.baseline):
        return ArmComparison(
            notes=["Arms are not compared, as `where` picks decisions, not patients."]
        )
    else:
        controls = _controls(regression, len(roster.names))
        method = METHODS["distal" if regression.is_distal else "withdrawal"]
        found = ArmComparison(method + f" Adjusted for {listed(controls)}." * bool(controls))
        patients = _of_roster(regression, roster, controls)
    arm, known = patients.arm, ~np.isnan([patients.outcome, *patients.controls]).any(axis=0)
    if unknown := int((~known & (arm >= 0)).sum()):
        what = "stratum" if found.method == METHODS["proximal"] else "control"
        found.notes.append(f"The arms leave out patients with no outcome or {what}: {unknown:,}.")
    if len(arm) and (arm < 0).all():
        found.notes.append("No patient has an arm; name its column as arm under [columns].")
        return found
    pairs = list(combinations(range(len(names)), 2))
    for against, one in pairs:
        either, treated = (arm == one) | (arm == against), arm == one
        pair, among = (names[one], names[against]), either & known
        try:
            interval = _difference(regression, patients, treated, among)
        except NotEnoughData as error:
            found.notes.append(f"Arm “{pair[0]}” cannot be compared with “{pair[1]}”: {error}.")
            continue
        untreated, own = np.bincount(treated[among], minlength=2).tolist()
        found.differences.append(
            ArmDifference(
                arm=pair[0],
                against=pair[1],
                patients=own,
                patients_against=untreated,
                **interval._asdict(),
            )
        )
        found.missing.update({names[n]: patients.missing[arm == n].mean() for n in (one, against)})
        doubts = _doubts(regression, patients, treated, either, pair, MISSING_LEVEL / len(pairs))
        found.warnings.extend([*doubts][:1])
    if found.differences and any(one.policy == LEARNED for one in study.arms.values()):
        found.notes.append(LEARNED_ARM)
    return found


def _difference(
    regression: Regression, patients: Patients, treated: Bools, among: Bools
) -> Interval:
    if regression.is_withdrawal:
        columns = patients.length, patients.withdrawn > 0, treated, patients.cluster
        return log_hazard_ratio(*(column[among] for column in columns))  # type: ignore[arg-type]
    return _regress(patients, patients.outcome, treated, among, regression.scale)


def _regress(
    patients: Patients, outcome: Floats, treated: Bools, among: Bools, scale: Scale = "difference"
) -> Interval:
    rows = np.flatnonzero(among)
    rows = rows[np.argsort(patients.cluster[rows], kind="stable")]
    cluster = patients.cluster[rows]
    if min(len(np.unique(cluster[treated[rows] == side])) for side in (True, False)) < 2:
        raise NotEnoughData("each needs two patients with an outcome, and not of one cluster")
    columns = patients.controls[:, rows]
    design = ContrastRows(cluster, treated[rows], np.ones(len(rows)), outcome[rows], columns)
    return excursion_effect(Blocks.of([design]), scale=scale, always_correct=True).beta.intervals()[
        0
    ]


def _doubts(
    regression: Regression,
    patients: Patients,
    treated: Bools,
    either: Bools,
    names: tuple[str, str],
    level: float,
) -> Iterator[str]:
    """Outcomes go missing when they are not reported, and when a patient stops early."""
    if regression.is_withdrawal:
        if (
            events := min(patients.withdrawn[either & one].sum() for one in (treated, ~treated))
        ) < FEWEST_EVENTS:
            yield f"Only {events:.0f} withdrew in one arm: too few for the hazard ratio's interval."
        return
    checks = [
        (patients.missing, percent, "The share of outcomes missing", level),
        (patients.withdrawn, percent, "The share of patients who withdrew", level / 2),
        (patients.length, number, "A patient’s mean number of decisions", level / 2),
    ]
    unadjusted = replace(patients, controls=patients.controls[:0])
    for values, write, what, own_level in checks[: 1 if regression.is_distal else None]:
        try:
            difference = _regress(unadjusted, values, treated, either)
        except NotEnoughData:
            continue
        if difference.p_value < own_level:
            own, other = (write(values[either & one].mean()) for one in (treated, ~treated))
            yield (
                f"{what} is {own} in arm “{names[0]}” and {other} in “{names[1]}”. Outcomes go "
                "missing unequally, so the comparison of the arms may be biased."
            )


def _controls(regression: Regression, patients: int) -> dict[str, Expression]:
    """The strata, and the controls that were known at baseline. Later ones would bias it.

    By default that is all the baseline, or for few patients the outcome's own baseline alone.
    """
    if regression.is_withdrawal:
        return {}
    baseline = set(regression.study.baseline)
    given = regression.moderators | regression.controls
    controls = {name: one for name, one in given.items() if one.names <= baseline}
    if regression.plan.controls is None and patients < PATIENTS_FOR_EACH_CONTROL * len(controls):
        own = {name.removeprefix("followup.") for name in regression.outcome.names}
        controls = {name: one for name, one in controls.items() if one.names <= own}
    return regression.strata | controls


def _of_roster(regression: Regression, roster: Roster, controls: dict[str, Expression]) -> Patients:
    """With the patients who had no decision, as the intention to treat asks."""
    study, length = regression.study, roster.end - roster.start
    scope = roster.scope(study) | {"": length}
    counted = ~roster.pilot
    if regression.where:
        counted &= np.nan_to_num(regression.where(scope)) != 0
    outcome = regression.outcome(scope) if regression.is_distal else roster.withdrawn + 0 * length
    names = [name.removeprefix("followup.") for name in regression.outcome.names if "." in name]
    sent = [roster.followup.get(name, length * np.nan) for name in names]
    return Patients(
        arm=np.where(counted, roster.arm, -1),
        cluster=clusters_of(scope[study.cluster] if study.cluster else length * np.nan),
        outcome=outcome,
        missing=np.isnan([outcome, *sent]).any(axis=0).astype(float),
        length=length,
        withdrawn=roster.withdrawn.astype(float),
        controls=np.array([one(scope) for one in controls.values()]).reshape(
            len(controls), len(length)
        ),
    )


def _of_rows(block: RandomizedRows) -> Patients:
    first, known = changes(block.patient), ~np.isnan(block.outcome)

    def total(values: Floats | Bools) -> Floats:
        return np.bincount(block.patient, values * block.inside, first.sum()).astype(float)

    decisions, count = total(np.ones(len(known))), total(known)
    return Patients(
        arm=np.where(block.log.pilot[first] | (decisions == 0), -1, block.log.arm[first]),
        cluster=block.cluster[first],
        outcome=total(np.nan_to_num(block.outcome)) / np.where(count, count, np.nan),
        missing=total(block.missing) / np.maximum(decisions, 1),
        length=decisions,
        withdrawn=block.log.withdrawn[first].astype(float),
        controls=block.strata,
    )
