"""A fitted policy: immutable, self-contained JSON."""

import json
from contextlib import suppress
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, JsonValue, ValidationError, model_validator

from vlearn.arrays import Bools, Floats
from vlearn.errors import InvalidInput
from vlearn.learning.policy import epsilon_greedy, logits, softmax, with_floor
from vlearn.learning.scaling import Scaling
from vlearn.study import Inputs, Study, encode, feature_names
from vlearn.study.base import explain
from vlearn.study.rules import allowed_by, condition_bars
from vlearn.study.states import to_inputs

Positive = Annotated[float, Field(gt=0)]


class Stored(BaseModel):
    """Immutable, and kept as JSON."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Feature(Stored):
    """One input of the policy, standardized as (clip(x, low, high) - centre) / scale."""

    name: str
    low: float
    high: float
    centre: float
    scale: Positive


class Policy(Stored):
    """A randomized policy whose logits are log(start) + xᵀβ."""

    format: Literal[1] = 1
    study: Study
    start: tuple[Positive, ...]
    features: tuple[Feature, ...]
    coefficients: tuple[tuple[float, ...], ...]
    """β: a row for the intercept and each feature, a column for each action but the first."""
    explore: Annotated[float, Field(ge=0, le=1)] | None = None
    """If set, the best action is taken with probability 1 - explore."""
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
    ) -> Self:
        """Put the arrays of a fit into their stored form."""
        parts = (scaling.low, scaling.high, scaling.centre, scaling.scale)
        return cls(
            study=study,
            start=start.tolist(),
            features=tuple(
                Feature(name=name, low=low, high=high, centre=centre, scale=scale)
                for name, low, high, centre, scale in zip(
                    feature_names(study.variables), *parts, strict=True
                )
            ),
            coefficients=coefficients.tolist(),
            explore=explore,
            provenance=provenance or {},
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
        Path(path).write_text(self.model_dump_json(indent=2, exclude_none=True), encoding="utf-8")

    def probabilities(self, states: Any) -> Floats:
        """[rows, actions] for a frame or a dict of columns, after `when` rules and the floor.

        Lags and previous actions may be given; left out, they are those of a first decision.
        """
        inputs = to_inputs(self.study, states)
        design = self.design(inputs)
        allowed = allowed_by(condition_bars(self.study, inputs), len(design), len(self.start))
        return with_floor(
            self.preferences(design, allowed), allowed, self.study.randomization.floor
        )

    @cached_property
    def scaling(self) -> Scaling:
        parts = [(one.low, one.high, one.centre, one.scale) for one in self.features]
        return Scaling(*np.array(parts).T)

    def design(self, inputs: Inputs) -> Floats:
        """[rows, 1 + features]: an intercept and the standardized features."""
        return self.scaling.design(encode(self.study.variables, inputs))

    def preferences(self, design: Floats, allowed: Bools, beta: Floats | None = None) -> Floats:
        """Probabilities over the allowed actions, before the floor.

        `beta` stands in for the policy's own coefficients, and may hold one set for each row.
        """
        beta = np.array(self.coefficients) if beta is None else beta
        scores = logits(design, beta, np.array(self.start))
        if self.explore is None:
            return softmax(scores, allowed)
        return epsilon_greedy(scores, allowed, self.explore)

    def __eq__(self, other: object) -> bool:
        # Pydantic's own would also compare the cached arrays.
        return isinstance(other, Policy) and self.model_dump() == other.model_dump()

    @model_validator(mode="before")
    @classmethod
    def _restore_order(cls, given: Any) -> Any:
        """Tools may sort JSON's keys, but the order of the state is that of the features."""
        with suppress(KeyError, TypeError, ValueError, AttributeError):
            names = [feature["name"].partition("=")[0] for feature in given["features"]]
            state = sorted(given["study"]["state"].items(), key=lambda one: names.index(one[0]))
            return given | {"study": given["study"] | {"state": dict(state)}}
        return given

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        names, actions = feature_names(self.study.variables), len(self.study.actions)
        if [feature.name for feature in self.features] != names or len(self.start) != actions:
            raise ValueError("its features or start do not match its study")
        if [len(row) for row in self.coefficients] != [actions - 1] * (1 + len(names)):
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
    """Of the patient's rows; while it holds, their policy need not be fitted again."""
