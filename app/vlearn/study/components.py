"""A study with [components], as one ordinary study for each of them.

A component's study is named "STUDY:COMPONENT". It has the study's keys with its own on top, so that
everything that works on a study works on a component.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import reduce
from typing import Any

from vlearn import limits
from vlearn.errors import InvalidInput
from vlearn.study.document import merge
from vlearn.study.spec.section import refuse, suggest
from vlearn.study.spec.settings import Randomization

Settings = Mapping[str, Any]

SEPARATOR = ":"
# What belongs to the study and its patients. A component may have any other key.
SHARED = frozenset(
    {"name", "baseline", "arms", "cluster", "duration", "timezone", "enrolment", "simulated"}
    | {"max_clock_error", "followup", "measurements", "burden", "components", "others"}
)
_BY_ACTION = (("rules",), ("messages",), ("prior",), ("randomization", "bounds"))
_LATEST = re.compile(r"(?<![\w.])latest\.(\w+)")


def address(study: str, component: str | None) -> str:
    """The name by which a component's study is known."""
    return f"{study_of(study)}{SEPARATOR}{component}" if component else study


def study_of(name: str) -> str:
    return name.partition(SEPARATOR)[0]


def component_of(name: str) -> str | None:
    return name.partition(SEPARATOR)[2] or None


def unknown_component(name: str | None, known: Collection[str]) -> InvalidInput:
    if not known:
        return refuse("component", "the study has no [components]; leave it out")
    needed = "is required; name it as in STUDY:COMPONENT, or with --component"
    cause = needed if name is None else f"there is no {name!r:.60}"
    return refuse("component", f"{cause}; {suggest(name or '', known)}")


@contextmanager
def within(component: str) -> Iterator[None]:
    """Say which component an error is about."""
    try:
        yield
    except InvalidInput as error:
        table = f"components.{component}"
        joint = "." if error.field and str(error).startswith(error.field) else ": "
        raise InvalidInput(
            f"{table}{joint}{error}", f"{table}.{error.field or ''}".rstrip(".")
        ) from None


def check_tables(components: Mapping[str, Settings], keys: Collection[str]) -> None:
    """`keys` are all that a study has."""
    for name, own in components.items():
        field = f"components.{name:.200}"
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,31}", name):
            raise refuse(field, "is not a usable name; use up to 32 letters, digits and _")
        randomization = own.get("randomization")
        if isinstance(randomization, Mapping) and "stratify" in randomization:
            raise refuse(
                f"{field}.randomization.stratify", "belongs to the study; move it to the top"
            )
        for key in own:
            if key in SHARED:
                raise refuse(f"{field}.{key}", "belongs to the whole study; move it to the top")
            if key not in keys:
                raise refuse(field, f"unknown key {key!r:.60}; {suggest(key, {*keys} - SHARED)}")
    if len({name.casefold() for name in components}) < len(components):
        raise refuse("components", "has a name twice; names must differ in more than case")


def settings_of(whole: Settings, name: str, actions: Mapping[str, tuple[str, ...]]) -> Settings:
    """A component's keys. `actions` has every component's."""
    own, shared = whole["components"][name], {k: v for k, v in whole.items() if k != "components"}
    mine, theirs = _parts(actions[name]), _parts([a for one in actions.values() for a in one])
    for path in _BY_ACTION:
        table = reduce(lambda outer, key: outer.get(key, {}), path, shared)
        # A default that is about another component's action does not apply to this one.
        unused: Any = {key: None for key in table if key.partition(":")[0] in theirs - mine}
        for key in reversed(path) if unused else ():
            unused = {key: unused}
        shared = merge(shared, unused)
    for arm, one in shared.get("arms", {}).items():
        if one["policy"] in theirs - {*actions[name]}:
            shared = merge(shared, {"arms": {arm: {"policy": actions[name][0]}}})
    foreign = {one for keys in whole["components"].values() for one in _variables(keys)}
    unread = dict.fromkeys(foreign - _variables(own) - _variables(shared))
    shared = merge(
        shared, {"columns": unread | ({"codes": unread} if "codes" in shared["columns"] else {})}
    )
    if "actions" in own:
        shared = {key: one for key, one in shared.items() if key not in ("actions", "factors")}
    if isinstance(randomization := own.get("randomization"), Mapping) and "start" in randomization:
        shared = merge(shared, {"randomization": {"start": None}})
    settings = merge(shared, own)
    seen = {found for text in _expressions(settings) for found in _LATEST.findall(text)}
    if name in seen:
        cure = "for its own earlier actions, set previous_actions and use action_lag1"
        raise refuse("latest", f"a component cannot depend on itself through latest.{name}; {cure}")
    for unknown in sorted(seen - actions.keys()):
        cure = suggest(unknown, actions.keys() - {name})
        raise refuse("latest", f"latest.{unknown:.60} names no component; {cure}")
    others = {other: one for other, one in actions.items() if other in seen}
    return settings | {"name": address(whole["name"], name), "others": others}


def with_floors(whole: Settings, sizes: Mapping[str, int]) -> dict[str, Any]:
    """Write out the floor of each component whose many actions lower the default.

    A stored study has every default filled in, and the study's floor would then hold for them too.
    """
    lower = {name: 0.5 / size for name, size in sizes.items() if 0.5 / size < Randomization().floor}
    floors = {name: {"randomization": {"floor": floor}} for name, floor in lower.items()}
    return {
        **whole,
        "components": {n: merge(floors.get(n), one) for n, one in whole["components"].items()},
    }


def _variables(settings: Settings) -> set[str]:
    tables = (settings.get(table) for table in ("state", "outcome", "derived"))
    return {name for table in tables if isinstance(table, Mapping) for name in table}


def _parts(actions: Collection[str]) -> set[str]:
    return {*actions, *(part for action in actions for part in action.split("+"))}


def _expressions(settings: Any, depth: int = 0) -> Iterator[str]:
    """Every text in a table. Of a message, only what stands in braces can name a variable."""
    if isinstance(settings, str):
        yield settings
    elif isinstance(settings, Mapping | list | tuple) and depth < limits.EXPRESSION_DEPTH:
        items = settings.items() if isinstance(settings, Mapping) else enumerate(settings)
        for key, one in items:
            texts = _expressions(one, depth + 1)
            if key == "messages" and not depth:
                texts = (f for t in texts for f in re.findall(r"\{[^{}]*\}|^latest\.\w+$", t))
            yield from texts if key != "columns" else ()
