"""From what was typed in a form to what the service takes, and from its refusal back."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from vlearn.errors import InvalidInput
from vlearn.reporting import words
from vlearn.study import Study, Variable, tracked
from vlearn.study.spec.section import explain
from vlearn.study.spec.variables import Value

M = TypeVar("M", bound=BaseModel)


def values(
    variables: Mapping[str, Variable], typed: Mapping[str, str], prefix: str
) -> dict[str, Value]:
    """Those that were filled in. Text that is no number stays text, for the service to refuse."""
    found: dict[str, Value] = {name: one for name in variables if (one := typed.get(prefix + name))}
    for name, text in found.items():
        with suppress(ValueError):
            found[name] = text if variables[name].levels else float(text)
    return found


def field_value(value: Value) -> str:
    """A value as a field holds it, with all its digits."""
    return value if isinstance(value, str) else repr(value).removesuffix(".0")


def parse(model: type[M], **fields: object) -> M:
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        raise explain(error.errors()) from None


def as_text(content: bytes) -> str:
    """An uploaded study file, as a text area holds it."""
    text = content.decode(json.detect_encoding(content), errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def in_plain_words(message: str, field: str | None, study: Study | None) -> str:
    """A refusal, with the label of the field at fault in place of its path."""
    name = (field or "").removeprefix("state.").removeprefix("baseline.")
    if study is None or name == field or name not in study.variables | tracked(study):
        return words.sentence(message.removeprefix("contact."))
    cause = message.partition(": ")[2].replace("; send ", "; enter ")
    return f"{words.label(name, study)}: {cause}."


def require_confirmation(typed: str, name: str) -> None:
    if typed.strip() != name:
        raise InvalidInput(f"nothing was done; type “{name}” to confirm", "confirm")
