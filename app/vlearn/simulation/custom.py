"""A world that the user wrote: loaded from its source, and checked at every step."""

import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from vlearn.arrays import Floats, Ints
from vlearn.errors import InvalidInput
from vlearn.simulation.worlds import Columns
from vlearn.study import Study, Variable
from vlearn.study.base import suggest
from vlearn.study.states import to_column

MODULE = "vlearn_user_world"


@dataclass(frozen=True)
class WorldFile:
    """Call it for a new world. It holds the source, so a cluster's workers need no copy."""

    study: Study
    path: str
    name: str
    source: bytes

    @classmethod
    def load(cls, study: Study, location: str) -> Self:
        """`location` is FILE.py:CLASS."""
        path, _, name = location.rpartition(":")
        if not path or not name.isidentifier():
            raise InvalidInput(f"{location!r} names no class; write it as FILE.py:CLASS")
        return cls(study, path, name, Path(path).read_bytes())

    def __call__(self) -> "CheckedWorld":
        # Dataclasses look their module up by name.
        module = sys.modules[MODULE] = ModuleType(MODULE)
        module.__file__ = self.path
        # As a script may, it may import the modules beside it.
        if (folder := str(Path(self.path).resolve().parent)) not in sys.path:
            sys.path.append(folder)
        with self.blamed():
            exec(compile(self.source, self.path, "exec", dont_inherit=True), vars(module))
        worlds = {
            name: one
            for name, one in vars(module).items()
            if isinstance(one, type) and hasattr(one, "start") and hasattr(one, "step")
        }
        if self.name not in worlds:
            cause = f"has no class {self.name} with the methods start and step"
            raise InvalidInput(f"{self.path} {cause}; {suggest(self.name, worlds)}")
        with self.blamed():
            world = worlds[self.name]()
        return CheckedWorld(self, world)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Turn an error in the user's code into a message with its line."""
        try:
            yield
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [frame.lineno for frame in frames if frame.filename == self.path]
            where = f"{self.path}, line {lines[-1]}" if lines else self.path
            raise InvalidInput(f"{where}: {type(error).__name__}: {error}; correct it") from None


class CheckedWorld:
    """The user's world, whose states and outcomes are read as strictly as an app's."""

    def __init__(self, file: WorldFile, world: Any) -> None:
        self.file, self.world = file, world
        self.burn_in = getattr(world, "burn_in", 0)
        if not isinstance(self.burn_in, int) or self.burn_in < 0:
            raise self._refuse("burn_in must be a whole number of decisions")

    def start(self, patients: int, rng: np.random.Generator) -> Columns:
        self.patients = patients
        with self.file.blamed():
            state = self.world.start(patients, rng)
        return self._state(state)

    def step(self, actions: Ints, rng: np.random.Generator) -> tuple[Columns, Columns]:
        with self.file.blamed():
            returned = self.world.step(actions.copy(), rng)
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise self._refuse("step must return two dicts: the next states, and the outcomes")
        return self._state(returned[0]), self._read(returned[1], self.file.study.outcome, "outcome")

    def _state(self, given: Any) -> Columns:
        if not isinstance(given, Mapping):
            raise self._refuse("a state must be a dict with one column for each variable")
        columns = dict(given)
        available = _array(columns.pop("available", np.ones(self.patients, dtype=bool)))
        if available.dtype != bool or available.shape != (self.patients,):
            raise self._refuse("available must be True or False for each patient")
        return {**self._read(columns, self.file.study.state, "state"), "available": available}

    def _read(self, given: Any, variables: Mapping[str, Variable], table: str) -> dict[str, Floats]:
        if not isinstance(given, Mapping):
            raise self._refuse(f"the {table} must be a dict, with one column for each variable")
        for name in given:
            if name not in variables:
                cure = suggest(str(name), variables)
                raise self._refuse(f"{table}.{name}: is not in the study; {cure}")
        columns = {}
        for name, variable in variables.items():
            values = _array(given.get(name), text=bool(variable.levels))
            if values.shape != (self.patients,):
                cure = f"return one value for each of the {self.patients} patients"
                raise self._refuse(f"{table}.{name}: is absent or of the wrong length; {cure}")
            try:
                columns[name] = to_column(variable, values, name)
            except InvalidInput as error:
                raise self._refuse(table + str(error).removeprefix("state")) from None
        return columns

    def _refuse(self, message: str) -> InvalidInput:
        return InvalidInput(f"{self.file.path}:{self.file.name}: {message}")


def _array(values: Any, text: bool = False) -> NDArray[Any]:
    """A copy, which the world's next step cannot change. Ragged values are kept, to be refused."""
    with suppress(ValueError):
        return np.array(values, dtype=object if text else None)
    return np.fromiter(values, dtype=object)
