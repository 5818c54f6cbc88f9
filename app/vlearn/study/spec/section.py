"""What every table of the study file shares: strict keys and readable errors."""

import difflib
import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from vlearn.errors import InvalidInput

_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


def suggest(name: str, known: Iterable[str]) -> str:
    """The cure for an unknown name: the nearest known one, or else the list."""
    names = list(known)
    nearest = difflib.get_close_matches(name[:200].lower(), names, n=1)
    if nearest:
        return f"did you mean {nearest[0]!r}?"
    return f"use one of: {', '.join(names[:30])}" if names else "none is declared"


@lru_cache(maxsize=1024)
def seconds(duration: str) -> float:
    match = re.fullmatch(r"(\d{1,6}(?:\.\d{1,6})?) ?([smhd])", duration)
    if not match or not float(match[1]):
        raise ValueError(f'{duration!r} is not a duration; write one like "30m", "6h" or "2d"')
    return float(match[1]) * _SECONDS[match[2]]


def _check_duration(duration: str) -> str:
    seconds(duration)
    return duration


Duration = Annotated[str, AfterValidator(_check_duration), Field(examples=["6h"])]


def refuse(field: str, message: str) -> InvalidInput:
    return InvalidInput(f"{field}: {message}", field)


class Section(BaseModel):
    """An immutable table of settings that refuses unknown keys."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True
    )

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, Mapping) and cls.model_config.get("extra") == "forbid":
            for key in given:
                if key not in cls.model_fields:
                    raise ValueError(f"unknown key {key!r}; {suggest(str(key), cls.model_fields)}")
        return given


def explain(errors: Iterable[Mapping[str, Any]]) -> InvalidInput:
    """Pydantic's errors as one message, with a dotted path to each field."""
    problems = []
    for error in list(errors)[:10]:
        cause = error.get("ctx", {}).get("error")
        path = ".".join(str(part) for part in error["loc"])
        message = error["msg"].removeprefix("Value error, ")
        if error["type"] == "missing":
            message = "is required; add it"
        problems.append((path or getattr(cause, "field", None), path, message))
    text = "; ".join(f"{path}: {message}" if path else message for _, path, message in problems)
    return InvalidInput(text, field=problems[0][0])
