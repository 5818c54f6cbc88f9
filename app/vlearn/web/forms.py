"""From what was typed in a form to what the service takes, and from its refusal back."""

from collections.abc import Mapping
from contextlib import suppress

from vlearn.errors import InvalidInput, VlearnError
from vlearn.reporting import words
from vlearn.study import Study, Variable, tracked
from vlearn.study.spec.variables import Value


def values(
    variables: Mapping[str, Variable], typed: Mapping[str, str], prefix: str
) -> dict[str, Value]:
    """Those that were filled in. Text that is no number stays text, for the service to refuse."""
    found: dict[str, Value] = {name: one for name in variables if (one := typed.get(prefix + name))}
    for name, text in found.items():
        with suppress(ValueError):
            found[name] = text if variables[name].levels else float(text)
    return found


def in_plain_words(study: Study, error: VlearnError) -> str:
    """With the field's label for its path."""
    name = (error.field or "").partition(".")[2]
    if name not in study.variables | tracked(study):
        return words.sentence(str(error))
    cause = str(error).partition(": ")[2].replace("; send ", "; enter ")
    return f"{words.label(name, study)}: {cause}."


def require_confirmation(typed: str, name: str) -> None:
    if typed.strip() != name:
        raise InvalidInput(f"nothing was done; go back and type “{name}” to confirm", "confirm")
