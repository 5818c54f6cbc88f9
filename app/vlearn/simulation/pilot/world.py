"""Simulated patients who live through the rows of a pilot's: `vlearn.world_from`."""

from dataclasses import dataclass, replace
from numbers import Real
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from vlearn.arrays import Floats, Ints
from vlearn.errors import InvalidInput
from vlearn.simulation.pilot.response import Response, responses_of
from vlearn.simulation.pilot.source import Pilot
from vlearn.simulation.worlds import Columns
from vlearn.study import Study
from vlearn.study.data.roster import roster_of

if TYPE_CHECKING:
    from vlearn.simulation.pilot.likeness import Likeness

RECOVERY = 0.05  # the share of a lost response that comes back at each decision
LARGEST_SCALE = 100


@dataclass(repr=False, eq=False)
class PilotWorld:
    """A world like a pilot, for `vlearn.play` and `vlearn.simulate`.

    Example:
        >>> import vlearn
        >>> pilot = vlearn.play(None, "toy", patients=20, decisions=30)
        >>> vlearn.world_from(pilot.study, pilot, effect_scale=0.5)
        <PilotWorld toy: 20 patients, effect scale 0.5, habituation 0>
    """

    pilot: Pilot
    responses: dict[str, Response]
    effect_scale: float = 1
    habituation: float = 0

    def __post_init__(self) -> None:
        self.study, self._readings = self.pilot.study, _readings(self.pilot.study)
        for name, low, high in (
            ("effect_scale", -LARGEST_SCALE, LARGEST_SCALE),
            ("habituation", 0, 1),
        ):
            if not (isinstance(value := getattr(self, name), Real) and low <= float(value) <= high):
                raise InvalidInput(f"{name}: must be a number from {low} to {high}", name)

    def scaled(self, effect_scale: float) -> Self:
        """The same world with another size of effect.

        Args:
            effect_scale: As a multiple of the pilot's effect.

        Returns:
            A new world. The pilot is not read again.

        Raises:
            InvalidInput: The scale is not a number from -100 to 100.
        """
        return replace(self, effect_scale=effect_scale)

    def likeness(self, copies: int = 40, seed: int = 0) -> "Likeness":
        """Set the pilot beside simulated copies of it, at its own size of effect.

        Args:
            copies: How many to simulate.
            seed: Fixes the result.

        Returns:
            A table that prints. Its `figures` have each measure's `pilot` and `copies` values.

        Raises:
            InvalidInput: `copies` or `seed` is not a whole number.
        """
        from vlearn.simulation.pilot.likeness import compare

        return compare(self.pilot, PilotWorld(self.pilot, self.responses), copies, seed)

    @property
    def usual_plan(self) -> dict[str, Any]:
        """What a rehearsal takes unless it is told otherwise."""
        pilot = self.pilot
        return {"patients": len(pilot.firsts), "decisions": pilot.decisions, **pilot.schedule()}

    def start(self, patients: int, rng: np.random.Generator) -> Columns:
        """Every patient of the pilot is copied once before any is copied twice."""
        people = len(self.pilot.firsts)
        rounds = [rng.permutation(people) for _ in range(-(-patients // people))]
        self._model = np.concatenate(rounds)[:patients]
        self._turn, self._responsive = 0, np.ones(patients)
        roster = roster_of(self.study, self.pilot.log)
        self._places = roster.places(self.pilot.log)[self.pilot.firsts][self._model]
        baseline = {name: roster.baseline[name][self._places] for name in self.study.baseline}
        name = self.study.cluster or ""
        if (own := self.study.baseline.get(name)) and not own.levels and own.max is None:
            # A second copy of a household is another household.
            beyond = np.nanmax(baseline[name]) - np.nanmin(baseline[name]) + 1
            baseline[name] = baseline[name] + np.arange(patients) // people * beyond
        return self._state({}) | _spelled(self.study.baseline, baseline)

    def step(self, actions: Ints, rng: np.random.Generator) -> tuple[Columns, Columns]:
        """The pilot's next rows, with the outcomes that these actions would have had."""
        rows, strength = self._rows, self.effect_scale * self._responsive
        drawn = {
            name: one.draw(rows, actions, strength, rng) for name, one in self.responses.items()
        }
        self._responsive *= 1 - self.habituation * (actions > 0)
        self._responsive += RECOVERY * (1 - self._responsive)
        self._turn += 1
        outcome = {name: drawn[f"outcome.{name}"] for name in self.study.outcome}
        readings = {stream: outcome[name] for stream, name in self._readings.items()}
        return self._state(drawn), _spelled(self.study.outcome, outcome) | readings

    def finish(self, rng: np.random.Generator) -> Columns:
        """The follow-up is the pilot's, whatever the actions."""
        known = roster_of(self.study, self.pilot.log).followup
        blank = np.full(len(self._places), np.nan)
        values = {name: one[self._places] for name, one in known.items()}
        return _spelled(self.study.followup, dict.fromkeys(self.study.followup, blank) | values)

    @property
    def _rows(self) -> Ints:
        """A trial that is longer than the pilot repeats it."""
        return self.pilot.firsts[self._model] + self._turn % self.pilot.lengths[self._model]

    def _state(self, drawn: dict[str, Floats]) -> dict[str, NDArray[Any]]:
        pilot, rows = self.pilot, self._rows
        state = {name: pilot.log.state[name][rows] for name in self.study.state}
        for name, values in state.items():
            moved = drawn.get(f"next.{name}", values)
            state[name] = np.where(np.isnan(moved), values, moved)
        over = (pilot.left & (self._turn >= pilot.lengths))[self._model]
        withdrawn = over & pilot.log.withdrawn[rows]
        flags = {"available": pilot.log.available[rows], "withdrawn": withdrawn, "completed": over}
        return flags | _spelled(self.study.state, state)

    def __repr__(self) -> str:
        dials = f"effect scale {self.effect_scale:g}, habituation {self.habituation:g}"
        return f"<PilotWorld {self.study.name}: {len(self.pilot.firsts)} patients, {dials}>"


def world_from(
    study: Study | str | PathLike[str], data: Any, effect_scale: float = 1, habituation: float = 0
) -> PilotWorld:
    """Make a world from a pilot's data.

    Each simulated patient has the states, availability, missing outcomes and dropout of one of the
    pilot's. Their outcomes are that patient's too, moved by the effect of the action given.

    Args:
        study: A study, or the path of its file.
        data: A path, a pandas or polars frame, or a dict of columns, with a row a decision.
        effect_scale: The size of each action's effect, as a multiple of the pilot's estimate.
        habituation: The share of their response that a patient loses with each treatment. At each
            decision, 5% of what is lost comes back.

    Returns:
        A world for `vlearn.play` and `vlearn.simulate`. By default their trials have the pilot's
        size and times.

    Raises:
        InvalidInput: The study, a dial or the data cannot be used as it is.
        NotEnoughData: The pilot gives no estimate of any action's effect; the message says why.

    Example:
        >>> import vlearn
        >>> pilot = vlearn.play(None, "toy", patients=20, decisions=30)
        >>> world = vlearn.world_from(pilot.study, pilot, effect_scale=0)
        >>> len(vlearn.play(pilot.study, world, patients=50))
        1500
    """
    pilot = Pilot.read(Study.of(study), data)
    pilot.require_effect()
    responses = {name: Response.of(pilot, name) for name in responses_of(pilot.study)}
    return PilotWorld(pilot, responses, effect_scale, habituation)


def _readings(study: Study) -> dict[str, str]:
    """For each measurement that the state needs, the outcome that stands for its readings."""
    outcomes = {one.measurement: name for name, one in study.outcome_windows.items()}
    for name, window in study.state_windows.items():
        if window.measurement not in outcomes:
            cause = f"a pilot's world has no readings of {window.measurement}"
            cure = "to rehearse, declare it under [state] and give the pilot a column for it"
            raise InvalidInput(f"derived.{name}: {cause}; {cure}", f"derived.{name}")
    needed = {one.measurement for one in study.state_windows.values()}
    return {f"measured.{stream}": outcomes[stream] for stream in needed}


def _spelled(variables: dict[str, Any], columns: dict[str, Floats]) -> dict[str, NDArray[Any]]:
    """A level goes by its position, unless its names could be taken for positions."""
    spelled: dict[str, NDArray[Any]] = dict(columns)
    for name, variable in variables.items():
        if any(map(str.isdecimal, variable.levels or ())):
            places = np.nan_to_num(columns[name], nan=-1).astype(int)
            spelled[name] = np.array([*variable.levels, None], dtype=object)[places]
    return spelled
