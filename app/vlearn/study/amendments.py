"""What an amendment may change once a study has patients, rows or policies that rest on it."""

from collections.abc import Iterator, Mapping

import numpy as np

from vlearn.errors import InvalidInput
from vlearn.study.model import Study
from vlearn.study.spec.variables import Inputs, Variable

TABLES = ("state", "baseline", "outcome")
Objections = Iterator[tuple[str, str]]  # a field, and what is wrong with its change


def check_amendment(
    old: Study, new: Study, *, has_patients: bool, has_rows: bool, stored: Mapping[str, Inputs]
) -> None:
    """Refuse a change of what stored values mean. `stored` has some of them, by table."""
    objections = [("name", "cannot change")] if new.name != old.name else []
    if has_patients:
        objections += _of_arms(old, new)
    if has_patients:
        objections += _of_measurements(old, new)
    if has_rows:
        objections += _of_history(old, new)
    for table in TABLES if has_rows else ("baseline",) if has_patients else ():
        objections += _of_table(table, getattr(old, table), getattr(new, table), stored[table])
    if objections:
        field, cause = objections[0]
        cure = "" if ";" in cause else "; undo that, or create a new study"
        raise InvalidInput(f"{field}: {cause}{cure}", field, "incompatible_amendment")


def _of_arms(old: Study, new: Study) -> Objections:
    if new.arms != old.arms:
        yield "arms", "cannot change once patients are enrolled, who were allocated among these"
    if old.arms and new.cluster != old.cluster:
        yield "cluster", "cannot change once patients are allocated to arms"
    for name, variable in old.followup.items():
        if name not in new.followup:
            yield f"followup.{name}", "cannot be removed or renamed, since its values may be stored"
        else:
            causes = _of_variable(variable, new.followup[name], np.empty(0))
            yield from ((f"followup.{name}.{key}", cause) for key, cause in causes)
    if new.randomization.stratify != old.randomization.stratify:
        yield "randomization.stratify", "cannot change once patients are allocated within strata"


def _of_measurements(old: Study, new: Study) -> Objections:
    for name, before in old.measurements.items():
        if name not in new.measurements or before.unit not in (None, new.measurements[name].unit):
            yield (
                f"measurements.{name}",
                "cannot go or change its unit, since readings may be stored",
            )


def _of_history(old: Study, new: Study) -> Objections:
    for key in ("actions", "timezone"):
        if getattr(new, key) != getattr(old, key):
            yield key, "this change would alter the meaning of the stored decisions"
    for name, definition in old.derived.items():
        if new.derived.get(name) != definition:
            cause = "stored decisions and policies hold its values, so it cannot change or go"
            yield f"derived.{name}", f"{cause}; keep it, and add another under a new name"
    for name, outcome in old.outcome.items():
        if (now := new.outcome.get(name)) and (now.terms, now.next) != (
            outcome.terms,
            outcome.next,
        ):
            cause = "stored outcomes were worked out over its window, so that cannot change"
            yield f"outcome.{name}", f"{cause}; keep it, and add another under a new name"
    if new.previous_actions < old.previous_actions:
        yield "previous_actions", "cannot be lowered, since stored policies use them"
    for name, variable in old.state.items():
        if name in new.state and new.state[name].lags < variable.lags:
            yield f"state.{name}.lags", "cannot be lowered, since stored policies use them"


def _of_table(
    table: str, old: Mapping[str, Variable], new: Mapping[str, Variable], stored: Inputs
) -> Objections:
    for name, before in old.items():
        field = f"{table}.{name}"
        if name not in new:
            yield field, "cannot be removed or renamed, since its values are stored"
        else:
            for key, cause in _of_variable(before, new[name], stored[name]):
                yield f"{field}.{key}", cause
    for name, added in new.items():
        # An outcome may be missing from any row, but a state may not.
        if name not in old and added.earlier is None and table != "outcome":
            cure = "give it `earlier`, the value that it has in them"
            yield f"{table}.{name}", f"is new, and the stored rows lack it; {cure}"


def _of_variable(old: Variable, new: Variable, stored: np.ndarray) -> Objections:
    cure = "keep it, and add a variable for the new values"
    if old.unit not in (None, new.unit):
        yield "unit", f"the stored values are in {old.unit}; {cure}"
    if bool(old.levels) != bool(new.levels):
        yield "levels", f"the stored values are {'levels' if old.levels else 'numbers'}; {cure}"
    elif old.levels and new.levels and new.levels[: len(old.levels)] != old.levels:
        yield "levels", "stored rows and policies use these; keep them, and add new ones at the end"
    if old.earlier not in (None, new.earlier):
        yield "earlier", f"is what the earlier rows hold; keep it at {old.earlier!r}"
    known = stored[~np.isnan(stored)]
    for key, beyond in (("min", np.less), ("max", np.greater)):
        limit = getattr(new, key)
        if limit not in (None, getattr(old, key)) and beyond(known, limit).sum() > len(known) / 2:
            yield key, f"leaves out most stored values, as a change of unit would; {cure}"
