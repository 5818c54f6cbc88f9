"""The [messages] table of the study file: banks of texts, with a patient's values in them."""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import Field, ValidatorFunctionWrapHandler, WrapValidator

from vlearn import limits
from vlearn.study.spec.section import refuse, suggest
from vlearn.study.spec.variables import Value, Variable

_SLOT = re.compile(r"\{\{|\}\}|\{([^{}:]*)(?::\.(\d)f)?\}|[{}]")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f]")


def _list_or_table(given: Any, check: ValidatorFunctionWrapHandler) -> Any:
    # A union's own errors would complain once for each of its kinds.
    lists = [given]
    if isinstance(given, Mapping) and isinstance(given.get("by"), str):
        lists = [one for key, one in given.items() if key != "by"]
    for texts in lists:
        if not (
            isinstance(texts, list | tuple) and texts and all(isinstance(one, str) for one in texts)
        ):
            raise ValueError(
                'give a list of texts, or a table like { by = "language", en = ["…"] }'
            )
    return check(given)


Bank = Annotated[
    tuple[str, ...] | dict[str, str | tuple[str, ...]],
    WrapValidator(_list_or_table),
    Field(examples=[["You are {steps_left} steps from your goal.", "Nearly there!"]]),
]


@dataclass(frozen=True)
class Texts:
    """One bank: its texts by their ids, for each level of `by`, or under None for everyone."""

    by: str | None
    lists: Mapping[Value | None, Mapping[str, str]]

    @classmethod
    def of(cls, name: str, bank: Bank, scope: Mapping[str, Variable]) -> "Texts":
        field = f"messages.{name}"
        if not isinstance(bank, Mapping):
            return cls(None, {None: _by_id(name, bank, scope, field)})
        by = str(bank["by"])
        if not (by in scope and (levels := scope[by].levels)):
            cure = suggest(by, [one for one, variable in scope.items() if variable.levels])
            raise refuse(f"{field}.by", f"{by!r:.60} is not a variable with levels; {cure}")
        for level in bank.keys() - {"by", *levels}:
            raise refuse(field, f"{level!r:.60} is not a level of {by}; {suggest(level, levels)}")
        # While another component does nothing, this one often sends nothing either.
        for level in levels[1:] if by.startswith("latest.") else levels:
            if level not in bank or level == "by":
                raise refuse(field, f"has no texts for patients whose {by} is {level!r}; add some")
        return cls(
            by,
            {
                one: _by_id(name, tuple(bank[one]), scope, f"{field}.{one}")
                for one in levels
                if one in bank
            },
        )


def fill(text: str, values: Mapping[str, Value]) -> str:
    """One pass, so that braces in a patient's value stay text."""

    def written(slot: re.Match[str]) -> str:
        if slot[1] is None:
            return slot[0][0]
        value = values.get(slot[1].strip(), "")
        if isinstance(value, str):
            return value
        number = f"{round(value, int(slot[2] or 2)) + 0.0:.{slot[2] or 2}f}"
        return number if slot[2] else number.rstrip("0").rstrip(".")

    return _SLOT.sub(written, text)


def _by_id(
    name: str, texts: tuple[str, ...], scope: Mapping[str, Variable], field: str
) -> dict[str, str]:
    """An id comes from the text itself, so no amendment can give it another meaning."""
    if len(texts) > limits.MESSAGES:
        raise refuse(field, f"has more than {limits.MESSAGES:,} texts; use fewer")
    for text in texts:
        _check_text(text, scope, field)
    hashes = (hashlib.blake2b(one.encode(errors="replace"), digest_size=4) for one in texts)
    found = {f"{name}-{one.hexdigest()}": text for one, text in zip(hashes, texts, strict=True)}
    if len(found) < len(texts):
        raise refuse(field, "has a text twice; remove one")
    return found


def _check_text(text: str, scope: Mapping[str, Variable], field: str) -> None:
    if not text.strip() or len(text) > limits.MESSAGE_LENGTH or _CONTROL.search(text):
        cure = f"write 1 to {limits.MESSAGE_LENGTH:,} characters of plain text"
        raise refuse(field, f"{text!r:.60} is empty, too long or has control characters; {cure}")
    for slot in _SLOT.finditer(text):
        if slot[0] in ("{", "}"):
            cure = "write {NAME} or {NAME:.1f} for a value, and {{ or }} for a brace"
            raise refuse(field, f"{text!r:.60} has a brace that holds no variable; {cure}")
        if slot[1] is not None and (name := slot[1].strip()) not in scope:
            raise refuse(field, f"unknown variable {name!r:.60} in a text; {suggest(name, scope)}")
