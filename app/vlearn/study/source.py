"""A study file as text: writing one, and finding the line that an error is about."""

import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence

import tomli_w

from vlearn.errors import VlearnError
from vlearn.study.model import Study

Path = tuple[str, ...]
LONGEST_STATEMENT = 300  # lines; each one more is parsed anew


def to_toml(study: Study) -> str:
    """A file that gives the same study, without the keys that have their default."""
    settings = study.model_dump(mode="json", exclude_defaults=True)
    # The floor's default depends on the number of actions.
    settings.setdefault("randomization", {})["floor"] = study.randomization.floor
    if "factors" in settings:
        settings["actions"] = {"factors": settings.pop("factors")}
    return tomli_w.dumps(settings)


def line_of(text: str, error: VlearnError) -> int | None:
    """The line, from 1, that has the key which `error` names, or else the table around it."""
    cause = str(error).partition("; ")[0]
    if cause.startswith("not valid"):
        stated = re.search(r"line (\d+)", cause)
        return int(stated[1]) if stated else len(text.splitlines()) or None
    wanted = error.field or ""
    if unknown := re.search(r"unknown key '([^']*)'", cause):
        wanted = f"{wanted}.{unknown[1]}".lstrip(".")
    keys = _json_keys if text.lstrip().startswith("{") else _toml_keys
    around = [
        (-len(path), line)
        for path, line in keys(text)
        if f"{wanted}.".startswith(f"{'.'.join(path)}.")
    ]
    return min(around)[1] if around else None


def _toml_keys(text: str) -> Iterator[tuple[Path, int]]:
    """Each key with its line. tomllib gives no positions, so it gets a statement at a time."""
    table: Sequence[str] = ()
    statement: list[str] = []
    for number, line in enumerate(text.split("\n"), 1):
        statement.append(line)
        try:
            paths = list(_paths(tomllib.loads("\n".join(statement))))
        except tomllib.TOMLDecodeError:
            if len(statement) > LONGEST_STATEMENT:
                return
            continue
        first = number - len(statement) + 1
        if statement[0].lstrip().startswith("["):
            table = paths[-1]
            yield from ((path, first) for path in paths)
        else:
            yield from (((*table, *path), first) for path in paths)
        statement = []


def _paths(table: Mapping[str, object]) -> Iterator[Path]:
    for key, value in table.items():
        yield (key,)
        if isinstance(value, Mapping):
            yield from ((key, *path) for path in _paths(value))


def _json_keys(text: str) -> Iterator[tuple[Path, int]]:
    path: list[str] = []
    line = 1
    for token in re.finditer(r'"((?:[^"\\]|\\.)*)"([ \t]*:)?|[{}\n]', text):
        if token[0] == "\n":
            line += 1
        elif token[0] == "{":
            path.append("")
        elif token[0] == "}":
            path.pop()
        elif token[2]:
            path[-1] = token[1]
            yield tuple(path), line
