"""The one way from what a patient reports to a decision's inputs."""

import hashlib
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from vlearn.arrays import Bools, Floats, Ints
from vlearn.study.data.log import Log
from vlearn.study.data.runs import changes, positions
from vlearn.study.memory import lags, sums
from vlearn.study.memory.clock import Clock, wall_clock
from vlearn.study.memory.pace import Pace
from vlearn.study.memory.recent import Doses, recent
from vlearn.study.memory.tracker import Tracker
from vlearn.study.model import Study
from vlearn.study.protocol.rules import allowed_by, condition_bars
from vlearn.study.spec.derived import CLOCK
from vlearn.study.spec.section import seconds
from vlearn.study.spec.variables import Inputs, Variable


def tracked(study: Study) -> dict[str, Variable]:
    """The inputs beyond `study.variables` that rules, policies and `serve` may use."""
    shares = [*recent(study), *(f"budget.{rule}" for rule in study.budgets)]
    return CLOCK | dict.fromkeys(shares, Variable(min=0, max=1))


def resolve(study: Study, log: Log, *, doses: bool = True) -> dict[str, Floats]:
    """Each row's inputs: `study.variables` and `tracked(study)`. NaN is unknown.

    Without `doses`, `recent.*` and `budget.*` are not worked out.
    """
    return Memory(study, doses=doses).trace(log)[0]


class Memory:
    """All that a decision needs of the past, as a fixed number of floats for each patient.

    The service and rehearsals `read` and `push` it a decision at a time, so that a decision's cost
    does not grow with the history. Fits `trace` a whole log, with the same result.
    """

    def __init__(self, study: Study, *, doses: bool = True) -> None:
        self.study = study
        max_gap = seconds(study.max_gap) if study.max_gap else np.inf
        trackers: list[Tracker] = [Clock(study)]
        for name, variable in study.reported.items():
            trackers += lags.trackers_of(name, variable, max_gap)
        if study.previous_actions:
            trackers.append(lags.Lags("action", study.previous_actions))
        for name, expression in study.derivations.items():
            trackers.append(sums.tracker_of(name, study.derived[name], expression))
        self._paces = [
            Pace(rule, study.covered_by(rule), budget) for rule, budget in study.budgets.items()
        ]
        trackers += [Doses(study), *self._paces] if doses else []
        edges = list(accumulate((one.size for one in trackers), initial=0))
        self._parts = list(zip(trackers, (slice(*pair) for pair in pairwise(edges)), strict=True))
        self.size = edges[-1]

    @cached_property
    def layout(self) -> str:
        """Differs between studies whose memories cannot stand for each other."""
        keys = {"actions", "state", "baseline", "derived", "outcome", "rules", "previous_actions"}
        settings = self.study.model_dump_json(include={*keys, "max_gap", "timezone", "columns"})
        settings += " ".join(recent(self.study)) if len(self.study.actions) > 2 else ""
        return hashlib.blake2b(settings.encode(), digest_size=8).hexdigest()

    def blank(self, patients: int) -> Floats:
        """[patients, size], before any decision."""
        return np.zeros((patients, self.size))

    def read(
        self,
        held: Floats,
        state: Inputs,
        time: Floats,
        zones: Sequence[str] = (),
        zone: Ints | int = 0,
        supposed: Inputs | None = None,
    ) -> dict[str, Floats]:
        """The inputs of each patient's next decision, which is later than all that were pushed.

        `state` has `study.reported`, with NaN for what is missing. `time` is in epoch seconds.
        `supposed` replaces inputs where it is not NaN, also in what is derived from them.
        """
        inputs = {**state, **wall_clock(time, zones or [self.study.timezone], zone)}
        inputs = _replaced(inputs, supposed)
        for tracker, part in self._parts:
            inputs |= _replaced(tracker.read(held[:, part], inputs), supposed)
        return inputs

    def push(
        self,
        held: Floats,
        inputs: Inputs,
        given: Ints,
        allowed: Bools,
        outcome: Inputs | None = None,
    ) -> Floats:
        """The memory after the decision that `read` gave `inputs` for."""
        row = {**inputs, **self._sequel(given, outcome), **self._chances(allowed)}
        return np.concatenate(
            [tracker.push(held[:, part], row) for tracker, part in self._parts if tracker.size], 1
        )

    @cached_property
    def needs_outcomes(self) -> bool:
        """Whether `revise` can change anything."""
        names = (name for one in self.study.derivations.values() for name in one.names)
        return any(name.startswith("outcome.") for name in names)

    def revise(
        self, held: Floats, ago: Ints, inputs: Inputs, given: Ints, old: Inputs, new: Inputs
    ) -> Floats:
        """The memory once a decision's outcome is `new` and not `old`.

        `ago` counts the decisions pushed after it. `inputs` has its variables and `clock.*`.
        """
        rows = [{**inputs, **self._sequel(given, outcome)} for outcome in (old, new)]
        held = held.copy()
        for tracker, part in self._parts:
            held[:, part] = tracker.revise(held[:, part], ago, *rows)
        return held

    def trace(self, log: Log) -> tuple[dict[str, Floats], Floats]:
        """Each row's inputs, and the memory after the last row of each of `log.patients`.

        What the log has recorded is kept, since outcomes that came later were not known then.
        """
        turn = positions(changes(log.patient))
        last = np.flatnonzero(np.roll(turn, -1) == 0)
        clock = wall_clock(log.time, log.zones, log.zone, log.indexed)
        inputs = {**log.state, **_replaced(clock, log.recorded)}
        sequel, held = self._sequel(log.given, log.outcome), self.blank(len(log.patients))
        for tracker, part in self._parts:
            if self._paces and tracker is self._paces[0]:
                allowed = allowed_by(condition_bars(self.study, inputs), *log.allowed.shape)
                sequel |= self._chances(allowed & log.allowed & log.available[:, None])
            after = tracker.trace(turn, inputs | sequel)
            held[log.patient[last], part] = after[last]
            before = np.roll(after, 1, axis=0)
            before[turn == 0] = 0
            inputs |= _replaced(tracker.read(before, inputs), log.recorded)
        return inputs, held

    @cached_property
    def recorded(self) -> dict[str, Variable]:
        """The inputs that are stored with each decision."""
        return self.study.variables | tracked(self.study)

    def _sequel(self, given: Ints, outcome: Inputs | None) -> dict[str, Floats]:
        sequel = {"action": np.asarray(given, dtype=float)}
        for name, variable in self.study.outcome.items():
            values = outcome[name] if outcome and name in outcome else np.full(len(given), np.nan)
            if variable.missing is not None:
                values = np.where(np.isnan(values), variable.stand_in(), values)
            sequel[f"outcome.{name}"] = values
        return sequel

    def _chances(self, allowed: Bools) -> dict[str, Floats]:
        return {
            f"chance.{pace.rule}": allowed[:, pace.actions].any(axis=1).astype(float)
            for pace in self._paces
        }


def _replaced(inputs: Inputs, known: Mapping[str, Floats] | None) -> dict[str, Floats]:
    return {
        name: np.where(np.isnan(known[name]), one, known[name]) if known and name in known else one
        for name, one in inputs.items()
    }
