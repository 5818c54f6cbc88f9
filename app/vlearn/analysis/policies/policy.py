"""A fitted policy: immutable, self-contained JSON."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, JsonValue, ValidationError, model_validator

from vlearn.arrays import Bools, Floats
from vlearn.errors import InvalidInput
from vlearn.learning.bends import LINEAR, Bends
from vlearn.learning.policy import epsilon_greedy, logits, softmax
from vlearn.learning.scaling import Scaling
from vlearn.study import Inputs, Study, feature_names
from vlearn.study.data.states import to_inputs
from vlearn.study.memory.recent import LIMIT_DECAY
from vlearn.study.protocol.constraints import constrain
from vlearn.study.protocol.rules import allowed_by, condition_bars
from vlearn.study.spec.section import explain

Positive = Annotated[float, Field(gt=0)]


class Stored(BaseModel):
    """Immutable, and kept as JSON."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Feature(Stored):
    """One input of the policy, standardized as z = (clip(x, low, high) - centre) / scale."""

    name: str
    low: float
    high: float
    centre: float
    scale: Positive

    @property
    def variable(self) -> str:
        return self.name.partition("=")[0]


class Bump(Stored):
    """The term exp(-((z - centre) / width)² / 2) of a standardized feature."""

    feature: str
    centre: float
    width: Positive


class Ramp(Stored):
    """The term clip((z - start) / width, 0, 1) of a standardized feature, maybe `times` another."""

    feature: str
    start: float
    width: Positive
    times: str | None = None


class DoseLimit(Stored):
    """The actions are held at the floor while the patient's recent dose is above `most`."""

    dose: str
    actions: tuple[str, ...]
    most: float
    initial: float
    """The dose is counted as if it had begun from this and not from 0."""

    @classmethod
    def at_rate(cls, study: Study, dose: str, actions: Bools, rate: float) -> Self:
        """Where independent draws at this rate p stay, 95% of the time, for decay λ.

        That is below p + 1.645·√(p(1 - p)(1 - λ)/(1 + λ)).
        """
        spread = np.sqrt(max(rate * (1 - rate), 0) * (1 - LIMIT_DECAY) / (1 + LIMIT_DECAY))
        named = tuple(one for one, covered in zip(study.actions, actions, strict=True) if covered)
        return cls(dose=dose, actions=named, most=rate + 1.645 * spread, initial=rate)

    def doses(self, inputs: Inputs) -> Floats:
        return inputs[self.dose] + self.initial * LIMIT_DECAY ** inputs["clock.decision"]


class Policy(Stored):
    """A randomized policy whose logits are log(start) + xᵀβ.

    x is an intercept, the standardized features, their products, bumps and ramps. A file of
    format 1 has features of the study's variables only, and one of format 2 has no ramps.

    Example:
        >>> import vlearn
        >>> log = vlearn.play(None, "toy", patients=25, decisions=24)
        >>> vlearn.fit(log.study, log).policy.save("policy.json")
        >>> vlearn.Policy.load("policy.json").probabilities({"s1": [2], "s2": [0]}).round(2)
        array([[0.05, 0.95]])
    """

    format: Literal[1, 2, 3] = 3
    study: Study
    start: tuple[Positive, ...]
    features: tuple[Feature, ...]
    """The study's variables, then the history that the fit added."""
    products: tuple[tuple[str, str], ...] = ()
    bumps: tuple[Bump, ...] = ()
    ramps: tuple[Ramp, ...] = ()
    coefficients: tuple[tuple[float, ...], ...]
    """β: a row for each entry of x, and a column for each action but the first."""
    explore: Annotated[float, Field(ge=0, le=1)] | None = None
    """If set, the best action is taken with probability 1 - explore."""
    limits: tuple[DoseLimit, ...] = ()
    typical: dict[str, float] = {}
    """The logged median of each input that vlearn works out, for states that leave it out."""
    score_quantiles: dict[str, tuple[float, ...]] = {}
    """For each rule with a budget, evenly spaced quantiles of its actions' logit in the log."""
    provenance: dict[str, JsonValue] = {}
    """The data and the settings that made it."""

    @classmethod
    def of(
        cls,
        study: Study,
        start: Floats,
        scaling: Scaling,
        coefficients: Floats,
        explore: float | None = None,
        provenance: dict[str, JsonValue] | None = None,
        *,
        history: Sequence[str] = (),
        bends: Bends = LINEAR,
        **others: Any,
    ) -> Self:
        """Put the arrays of a fit into their stored form."""
        names = [*feature_names(study.variables), *history]
        parts = (scaling.low, scaling.high, scaling.centre, scaling.scale)
        return cls(
            study=study,
            start=start.tolist(),
            features=tuple(
                Feature(name=name, low=low, high=high, centre=centre, scale=scale)
                for name, low, high, centre, scale in zip(names, *parts, strict=True)
            ),
            products=tuple((names[left], names[right]) for left, right in bends.products),
            bumps=tuple(
                Bump(feature=names[feature], centre=centre, width=width)
                for feature, centre, width in bends.bumps
            ),
            ramps=tuple(
                Ramp(
                    feature=names[one],
                    start=at,
                    width=width,
                    times=None if by is None else names[by],
                )
                for one, at, width, by in bends.ramps
            ),
            coefficients=coefficients.tolist(),
            explore=explore,
            provenance=provenance or {},
            **others,
        )

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read a file that `save` wrote."""
        try:
            content = Path(path).read_bytes()
            return cls.model_validate_json(content.decode(json.detect_encoding(content)))
        except OSError as error:
            raise InvalidInput(f"{path}: {error.strerror}; check the path") from None
        except (ValidationError, UnicodeError) as error:
            cause = explain(error.errors()) if isinstance(error, ValidationError) else "not UTF-8"
            cure = "use the policy.json that a fit wrote"
            raise InvalidInput(f"{path} is not a policy file ({cause}); {cure}") from None

    def save(self, path: str | PathLike[str]) -> None:
        """Write the policy as JSON, which `Policy.load` reads."""
        Path(path).write_text(self.model_dump_json(indent=2, exclude_none=True), encoding="utf-8")

    def probabilities(self, states: Any) -> Floats:
        """[rows, actions] for a frame or a dict of columns, after `when` rules and the floor.

        Lags and previous actions may be given; left out, they are those of a first decision.
        """
        inputs = to_inputs(self.study, states, self.typical)
        design = self.design(inputs)
        allowed = allowed_by(condition_bars(self.study, inputs), len(design), len(self.start))
        return self.offer(self.study, inputs, allowed, design)

    def offer(
        self,
        study: Study,
        inputs: Inputs,
        allowed: Bools,
        design: Floats | None = None,
        beta: Floats | None = None,
    ) -> Floats:
        """Probabilities after the dose limit, and the floor, budgets and bounds of `study`.

        `design` saves working out `self.design(inputs)` again; `beta` is as in `preferences`.
        """
        design, wanted = self.design(inputs) if design is None else design, allowed
        if self.is_limited(study):
            wanted = allowed & ~self.withheld(inputs)
        preferences = self.preferences(design, wanted, beta)
        return constrain(study, preferences, allowed, inputs, self.score_quantiles)

    @cached_property
    def history(self) -> tuple[str, ...]:
        """The inputs that the fit added to the study's variables."""
        return tuple(one.name for one in self.features if one.variable not in self.study.variables)

    @cached_property
    def scaling(self) -> Scaling:
        parts = [(one.low, one.high, one.centre, one.scale) for one in self.features]
        return Scaling(*np.reshape(parts, (-1, 4)).T)

    @cached_property
    def bends(self) -> Bends:
        position = {feature.name: number for number, feature in enumerate(self.features)}
        return Bends(
            tuple((position[left], position[right]) for left, right in self.products),
            tuple((position[one.feature], one.centre, one.width) for one in self.bumps),
            tuple(
                (position[one.feature], one.start, one.width, position.get(one.times or ""))
                for one in self.ramps
            ),
        )

    def design(self, inputs: Inputs) -> Floats:
        """x, as [rows, terms].

        Of what an amendment added, a variable is ignored and a level counts as the first one.
        """
        names, levels = self._sources
        if not names:
            return np.ones((len(next(iter(inputs.values()))), 1))
        columns = np.array([inputs[name] for name in names], dtype=float).T
        features = columns if levels is None else np.where(levels, columns == levels, columns)
        return self.bends.design(self.scaling(np.ascontiguousarray(features)))

    def preferences(self, design: Floats, allowed: Bools, beta: Floats | None = None) -> Floats:
        """Probabilities over the allowed actions, before the floor.

        `beta` stands in for the policy's own coefficients, and may hold one set for each row.
        """
        beta = np.array(self.coefficients) if beta is None else beta
        scores = logits(design, beta, np.array(self.start))
        if self.explore is None:
            return softmax(scores, allowed)
        return epsilon_greedy(scores, allowed, self.explore)

    def is_limited(self, study: Study) -> bool:
        return bool(self.limits) and study.randomization.dose_limit == "logged"

    def withheld(self, inputs: Inputs) -> Bools:
        """[rows, actions]: the actions that the dose limit holds at the floor."""
        if not self.limits:
            return np.zeros((len(next(iter(inputs.values()))), len(self.start)), dtype=bool)
        over = np.array([limit.doses(inputs) > limit.most for limit in self.limits])
        covered = [[one in limit.actions for one in self.study.actions] for limit in self.limits]
        return np.asarray(over.T @ np.array(covered))

    def contributions(self, inputs: Inputs, beta: Floats | None = None) -> Mapping[str, Floats]:
        """Each variable's part of the logits [rows, actions], against its mean in the log.

        The parts add up to the logits, less those of the mean state. A product is shared equally
        between its two variables. `beta` is a patient's own coefficients.
        """
        beta = np.pad(self.coefficients if beta is None else beta, ((0, 0), (1, 0)))
        departures = self.design(inputs) - self.bends.design(np.zeros((1, len(self.features))))
        names = self._sources[0]
        parts = {name: np.zeros((len(departures), len(self.start))) for name in names}
        pairs = [*((one, one) for one in range(len(names))), *self.bends.features]
        for term, pair in enumerate(pairs, 1):
            for feature in pair:
                parts[names[feature]] += np.outer(departures[:, term], beta[term]) / 2
        return parts

    def slopes(self, variable: str) -> dict[str, float] | None:
        """What one unit adds to each action's logit; None for levels, and where it bends."""
        names = [feature.name for feature in self.features]
        if variable not in names or any(
            names.index(variable) in two for two in self.bends.features
        ):
            return None
        feature = names.index(variable)
        slopes = np.array(self.coefficients[1 + feature]) / self.features[feature].scale
        return dict(zip(self.study.actions[1:], slopes.tolist(), strict=True))

    def __eq__(self, other: object) -> bool:
        # Pydantic's own would also compare the cached arrays.
        return isinstance(other, Policy) and self.model_dump() == other.model_dump()

    @cached_property
    def _sources(self) -> tuple[list[str], Floats | None]:
        """Each feature's input, and the position of the level that it marks (0 for a number)."""
        levels = {
            f"{name}={level}": position
            for name, variable in self.study.variables.items()
            for position, level in enumerate(variable.levels or ())
        }
        marked = np.array([levels.get(one.name, 0) for one in self.features], dtype=float)
        return [one.variable for one in self.features], marked if marked.any() else None

    @model_validator(mode="before")
    @classmethod
    def _restore_order(cls, given: Any) -> Any:
        """Tools may sort JSON's keys, but the order of the variables is that of the features."""
        with suppress(KeyError, TypeError, ValueError, AttributeError):
            names = [feature["name"].partition("=")[0] for feature in given["features"]]
            tables = {
                key: dict(sorted(table.items(), key=lambda one: names.index(one[0])))
                for key in ("state", "baseline", "derived")
                if (table := given["study"].get(key))
            }
            return given | {"study": given["study"] | tables}
        return given

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        names, actions = [feature.name for feature in self.features], len(self.study.actions)
        expected = [*feature_names(self.study.variables), *self.history]
        if names != expected or len(self.start) != actions:
            raise ValueError("its features or start do not match its study")
        bent = {*(name for two in self.products for name in two), *(b.feature for b in self.bumps)}
        bent |= {name for one in self.ramps for name in (one.feature, one.times or one.feature)}
        if not bent <= set(names):
            raise ValueError("its products, bumps or ramps do not match its features")
        terms = 1 + len(names) + len(self.bends)
        if [len(row) for row in self.coefficients] != [actions - 1] * terms:
            raise ValueError("its coefficients do not match its features and actions")
        return self


class Personal(Stored):
    """One patient's policy, on the features of the universal policy of the same version."""

    coefficients: tuple[tuple[float, ...], ...]
    fits: int
    """k: the promoted fits that had enough new decisions of this patient's. It sets ε."""
    decisions: int
    """How many decisions the patient had when `fits` last rose."""
    digest: str | None = None
    """Unused; policies of format 1 have one."""
