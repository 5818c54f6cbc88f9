"""One action against another: the fits, and their coefficients under the study's names."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from vlearn.analysis.effects import checks
from vlearn.analysis.effects.rows import Contrast, RandomizedRows, to_design
from vlearn.arrays import Floats
from vlearn.blocks import Blocks
from vlearn.errors import InvalidInput, NotEnoughData
from vlearn.inference.excursion import Aliased, Excursion, excursion_effect
from vlearn.reporting.estimates import Effect, JointTest
from vlearn.study.data.analysed import Regression
from vlearn.study.spec.section import suggest
from vlearn.study.spec.variables import Value


@dataclass(frozen=True)
class Fitted:
    """A contrast's average effect, and its effect given the moderators."""

    regression: Regression
    contrast: Contrast
    average: Excursion
    moderated: Excursion

    @classmethod
    def of(
        cls,
        regression: Regression,
        blocks: Blocks[RandomizedRows],
        contrast: Contrast,
        columns: int,
        moderators: int,
    ) -> Self:
        """From the first `columns`, of which `moderators` moderate. Raises NotEnoughData."""
        plan, scale = regression.plan, regression.scale
        designs = blocks.derive(to_design, contrast, columns)
        try:
            moderated = excursion_effect(designs, moderators, scale, plan.numerator)
        except Aliased as error:
            raise NotEnoughData(
                f"the moderator {list(regression.moderators)[error.column]} cannot be told apart "
                "from the terms before it, as when some level never got both actions; leave it "
                'out, or write one such as place == "home"'
            ) from None
        average = moderated
        if moderators and not contrast.lag:
            average = excursion_effect(designs, 0, scale, plan.numerator)
        return cls(regression, contrast, average, moderated)

    @cached_property
    def terms(self) -> list[str]:
        names = list(self.regression.moderators)
        return ["intercept", *(names[column] for column in self.moderated.model.moderators)]

    @property
    def action(self) -> str:
        return self.contrast.treated.name

    def marginal(self, times: float = 1) -> Effect:
        return self._effect("intercept", self.average, np.full(1, times))

    def effects(self) -> Iterator[Effect]:
        for term, weights in zip(self.terms, np.eye(len(self.terms)), strict=True):
            yield self._effect(term, self.moderated, weights)

    def at(self, label: str, values: Floats) -> Effect:
        """`values` has an entry for each of the regression's moderators."""
        model = self.moderated.model
        constant = np.setdiff1d(np.arange(len(values)), model.moderators)
        if not np.allclose(values[constant], model.centre[constant]):
            raise NotEnoughData(f"No usable row is like {label}; choose other values.", "at")
        return self._effect(label, self.moderated, np.r_[1, values[model.moderators]])

    def test(self) -> JointTest:
        fit = self.moderated
        statistic, p_value = fit.beta.test()
        return JointTest(
            action=self.action,
            lag=self.contrast.lag,
            statistic=statistic,
            terms=len(self.terms),
            degrees_of_freedom=fit.beta.degrees_of_freedom,
            p_value=p_value,
            rows=int(fit.extent.rows.sum()),
            patients=fit.extent.patients,
            numerator=fit.model.numerator,
            covariance=fit.beta.covariance.tolist(),
        )

    def warnings(self) -> Iterator[str]:
        subject = f"“{self.action}”" + f" at lag {self.contrast.lag}" * (self.contrast.lag > 0)
        ratio = self.regression.scale == "ratio"
        return checks.of_fit(self.moderated, subject, self.terms, ratio)

    def unused(self) -> list[str]:
        """The moderators and controls that were constant, or that the others determined."""
        model, names = (
            self.moderated.model,
            [*self.regression.moderators, *self.regression.controls],
        )
        used = {*model.moderators, *model.controls}
        return [name for at, name in enumerate(names[: len(model.centre)]) if at not in used]

    def _effect(self, term: str, fit: Excursion, weights: Floats) -> Effect:
        interval = fit.beta.interval(weights)._asdict()
        return Effect(action=self.action, term=term, lag=self.contrast.lag, **interval)


def parse_values(text: str) -> dict[str, str]:
    """The values in an option such as "place=home,age=40". A level may have a comma."""
    pairs = [part.partition("=") for part in re.split(r",(?=\s*[\w.]+\s*=)", text)]
    if not all(sign for _, sign, _ in pairs):
        raise InvalidInput(f"at: {text!r:.60} is not NAME=VALUE; write one like x=2,y=0", "at")
    return {name.strip(): value.strip() for name, _, value in pairs}


def moderators_at(regression: Regression, given: Mapping[str, Value]) -> tuple[str, Floats]:
    """A label for some values of the variables, and each moderator's column there."""
    needed = sorted(set().union(*(one.names for one in regression.moderators.values())))
    inputs = {}
    for name, value in given.items():
        if name not in needed:
            raise InvalidInput(f"at: no moderator uses {name!r:.60}; {suggest(name, needed)}", "at")
        variable = regression.study.before[name]
        number = value if variable.levels else _number(value)
        inputs[name] = np.array([variable.to_number(number, f"at.{name}")])
    if absent := [name for name in needed if name not in inputs]:
        raise InvalidInput(f"at: has no value for {absent[0]}; give one for each moderator", "at")
    if not inputs:
        raise InvalidInput("at: there is no moderator; name one first", "at")
    label = ", ".join(f"{name}={value}" for name, value in given.items())
    values = np.concatenate([one(inputs) for one in regression.moderators.values()])
    if np.isnan(values).any():
        raise InvalidInput(f"at: a moderator is undefined at {label}; choose other values", "at")
    return label, values


def _number(value: Value) -> Value:
    """A command's options are text."""
    try:
        return float(value)
    except (TypeError, ValueError):
        return value
