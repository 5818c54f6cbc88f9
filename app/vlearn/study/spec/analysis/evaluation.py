"""The [evaluation] table of the study file."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from vlearn.errors import InvalidInput
from vlearn.study.expressions import Expression
from vlearn.study.spec.section import Section, suggest
from vlearn.study.spec.variables import Value, Variable

Table = dict[str, Annotated[tuple[Value, ...], Field(min_length=1)]]


class Evaluation(Section):
    """How policies are valued."""

    reference: Literal["all", "first"] | Table = "all"
    """The states that a value is over: all logged ones, each patient's first, or a table."""
    subgroup: str | None = None
    """An expression of the state; only the reference states where it is true count."""
    variance: Literal["clustered", "paper"] = "clustered"
    """By patient and corrected for small samples, or as Luckett et al., on the search's basis."""
    folds: int = Field(default=5, ge=2, le=50)
    """The groups of patients that are held out in turn to value a learned policy."""

    def check(self, variables: Mapping[str, Variable]) -> None:
        """Refuse settings that do not fit the study's variables."""
        self.condition(variables)
        if isinstance(self.reference, str):
            return
        for name, column in self.reference.items():
            field = f"evaluation.reference.{name:.200}"
            if name not in variables:
                raise InvalidInput(f"{field}: unknown variable; {suggest(name, variables)}", field)
            for value in column:
                variables[name].to_number(value, field)

    def condition(self, variables: Mapping[str, Variable]) -> Expression | None:
        """`subgroup`, checked."""
        if self.subgroup is None:
            return None
        return Expression(self.subgroup, variables, "evaluation.subgroup")

    @field_validator("reference", mode="before")
    @classmethod
    def _check_reference(cls, given: Any) -> Any:
        if given in ("all", "first"):
            return given
        columns = given.values() if isinstance(given, Mapping) else ()
        if not columns or not all(isinstance(one, list | tuple) and one for one in columns):
            raise ValueError('use "all", "first", or a table of states like {x = [1.5, 3.0]}')
        if len({len(column) for column in columns}) > 1:
            raise ValueError("its columns differ in length; give one value for each state")
        return given
