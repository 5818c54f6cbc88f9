"""The [columns] table of the study file: how a data file's columns map to the study."""

from collections.abc import Collection, Sequence

from pydantic import ConfigDict, Field

from vlearn.errors import InvalidInput
from vlearn.study.base import Section, suggest


class Columns(Section):
    """Headers that differ from the study's names. A state or outcome is a key too."""

    model_config = ConfigDict(extra="allow")

    max_index_gap: int = Field(default=1, ge=1)
    """Where time is a decision index, a larger step breaks the chain of states."""

    def check(self, variables: Collection[str], actions: Sequence[str]) -> None:
        """Refuse keys that are neither a setting nor one of the study's `variables`."""
        for key in self.model_extra or {}:
            if key not in variables:
                cure = suggest(key, [*type(self).model_fields, *variables])
                raise InvalidInput(f"columns: unknown key {key!r}; {cure}", f"columns.{key}")
