"""Any world as the engine meets it: its states and outcomes are read as strictly as an app's."""

import difflib
import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vlearn.arrays import Bools, Floats, Ints
from vlearn.errors import InvalidInput
from vlearn.simulation.worlds import Columns
from vlearn.study import Study, Variable
from vlearn.study.data.states import to_column
from vlearn.study.spec.section import suggest

FLAGS = {"available": True, "withdrawn": False, "completed": False}


@dataclass(frozen=True)
class Moment:
    """Every patient's state, with levels as positions."""

    state: dict[str, Floats]
    available: Bools
    withdrawn: Bools  # they have left the trial
    completed: Bools  # their part is over, and not by their own choice
    own: Mapping[str, Bools] = field(default_factory=dict)  # "NAME.asks" and "NAME.available"

    def asks(self, component: str | None) -> Bools:
        """Whether the component has a decision at this step."""
        return self.own.get(f"{component}.asks", np.ones(len(self.available), dtype=bool))

    def available_to(self, component: str | None) -> Bools:
        return self.available & self.own.get(f"{component}.available", True)


class CheckedWorld:
    """`name` begins its errors. The world's own code runs inside `guard`."""

    def __init__(
        self,
        study: Study,
        world: Any,
        name: str | None = None,
        guard: Callable[[], AbstractContextManager[None]] = nullcontext,
    ) -> None:
        self.study, self.world, self.guard = study, world, guard
        each = study.each.values()
        self.state = {name: one for part in each for name, one in part.state.items()}
        self.state |= study.latest  # A component that is rehearsed alone needs them from the world.
        self.outcome = {name: one for part in each for name, one in part.outcome.items()}
        self.name = name or type(world).__name__
        self.unseen: set[str] = set()  # columns of the world's that the study does not declare
        self.reads_clock = "clock" in inspect.signature(world.step).parameters
        self.burn_in = getattr(world, "burn_in", 0)
        if not isinstance(self.burn_in, int) or self.burn_in < 0:
            raise self._refuse("burn_in must be a whole number of decisions")

    def start(self, patients: int, rng: np.random.Generator) -> Moment:
        self.patients = patients
        with self.guard():
            state = self.world.start(patients, rng)
        first = self._moment(state, self.state | self.study.baseline)
        self.baseline = {name: first.state[name] for name in self.study.baseline}
        return first

    def step(
        self, actions: Sequence[Ints], rng: np.random.Generator, clock: Columns
    ) -> tuple[Moment, dict[str, Floats]]:
        each = dict(zip(self.study.each, map(np.copy, actions), strict=True))
        with self.guard():
            told = {"clock": clock} if self.reads_clock else {}
            returned = self.world.step(
                each if self.study.components else actions[0].copy(), rng, **told
            )
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise self._refuse("step must return two dicts: the next states, and the outcomes")
        moment = self._moment(returned[0], self.state)
        moment.state.update(self.baseline)
        return moment, self._outcome(returned[1])

    def _outcome(self, given: Any) -> dict[str, Floats]:
        """With the readings, as measured.NAME. A world gives a window's value, or its readings."""
        study, wanted = self.study, dict[str, Variable](self.outcome)
        readings = {f"measured.{name}": one.variable for name, one in study.measurements.items()}
        named = set(given) if isinstance(given, Mapping) else set()
        each = study.each.values()
        windows = {n: w for one in each for n, w in one.outcome_windows.items() if n not in named}
        before = [window for one in each for window in one.state_windows.values()]
        needed = {f"measured.{one.measurement}" for one in (*before, *windows.values())}
        wanted |= {name: one for name, one in readings.items() if name in needed | named}
        absent = {name: np.full(self.patients, np.nan) for name in (*readings, *windows)}
        return absent | self._read(
            given, {n: v for n, v in wanted.items() if n not in windows}, "outcome"
        )

    def finish(self, rng: np.random.Generator) -> dict[str, Floats]:
        """Each patient's follow-up. A world need not have any."""
        if not hasattr(self.world, "finish"):
            return {}
        with self.guard():
            followup = self.world.finish(rng)
        return self._read(followup, self.study.followup, "followup")

    def _moment(self, given: Any, variables: Mapping[str, Variable]) -> Moment:
        if not isinstance(given, Mapping):
            raise self._refuse("a state must be a dict with one column for each variable")
        columns, flags = dict(given), {}
        own = [f"{one}.{flag}" for one in self.study.components for flag in ("asks", "available")]
        for name, default in (FLAGS | dict.fromkeys(own, True)).items():
            flags[name] = np.full(self.patients, default)
            if name in columns and name not in variables:
                flags[name] = _array(columns.pop(name))
            if flags[name].dtype != bool or flags[name].shape != (self.patients,):
                raise self._refuse(f"{name} must be True or False for each patient")
        of_components = {name: flags.pop(name) for name in own}
        return Moment(self._read(columns, variables, "state"), **flags, own=of_components)

    def _read(self, given: Any, variables: Mapping[str, Variable], table: str) -> dict[str, Floats]:
        if not isinstance(given, Mapping):
            raise self._refuse(f"the {table} must be a dict, with one column for each variable")
        for name in map(str, given):
            if name not in variables and name not in self.study.baseline:
                self._pass_over(table, name, [one for one in variables if one not in given])
        columns = {}
        for name, variable in variables.items():
            label = f"{'baseline' if variable is self.study.baseline.get(name) else table}.{name}"
            values = _array(given.get(name))
            if values.shape != (self.patients,):
                cure = f"return one value for each of the {self.patients} patients"
                raise self._refuse(f"{label}: is absent or of the wrong length; {cure}")
            try:
                columns[name] = _to_numbers(variable, values, given[name], name)
            except InvalidInput as error:
                raise self._refuse(label + str(error).removeprefix(f"state.{name}")) from None
        return columns

    def _pass_over(self, table: str, name: str, absent: list[str]) -> None:
        """A study may see less of a world than there is, but a misspelling is no such choice."""
        if f"{table}.{name}" in self.unseen:
            return
        if meant := absent or difflib.get_close_matches(name, FLAGS, cutoff=0.8):
            raise self._refuse(f"{table}.{name}: is not in the study; {suggest(name, meant)}")
        self.unseen.add(f"{table}.{name}")

    def _refuse(self, message: str) -> InvalidInput:
        return InvalidInput(f"{self.name}: {message}")


def _array(values: Any) -> NDArray[Any]:
    """A copy, which the world's next step cannot change. Ragged values are kept, to be refused."""
    with suppress(ValueError):
        return np.array(values)
    return np.fromiter(values, dtype=object)


def _to_numbers(variable: Variable, values: NDArray[Any], given: Any, name: str) -> Floats:
    """A level is given by name or, where no name is a number, by position."""
    if not variable.levels:
        return to_column(variable, values, name)
    if values.dtype.kind in "iuf" and not any(map(str.isdecimal, variable.levels)):
        known = values[~np.isnan(values)]
        if ((known >= 0) & (known < len(variable.levels)) & (known % 1 == 0)).all():
            return values.astype(float)
    if values.dtype == object or not isinstance(given, np.ndarray):
        # In a list of text, numpy would spell a NaN as "nan".
        return to_column(variable, np.array(given, dtype=object), name)
    distinct, which = np.unique(values, return_inverse=True)
    return to_column(variable, distinct, name)[which]
