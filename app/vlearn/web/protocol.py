"""A study in plain words, made by walking its model, so that no key can be left out.

protocol_sentences.html has a macro for each key, named after its table's class and the key. A key
with no macro is shown with its value and its docstring, unless it has its default.
"""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from markupsafe import Markup
from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from vlearn.study import Study
from vlearn.web.templating import templates

# Any other key of the study gets a topic of its own.
TOPICS = {
    "Who takes part": ("name", "simulated", "enrolment", "duration", "timezone", "arms"),
    "What they can be given": (
        "actions",
        "factors",
        "messages",
        "rules",
        "burden",
        "max_clock_error",
    ),
    "What a decision rests on": (
        "state",
        "baseline",
        "measurements",
        "derived",
        "others",
        "previous_actions",
        "max_gap",
    ),
    "What the policy aims at": ("outcome", "utility", "discount", "exit_utility"),
    "How messages are sent": ("timetable", "delivery", "replies"),
    "How actions are drawn": ("randomization",),
    "How it learns": ("learning", "prior", "estimator", "evaluation"),
    "The planned analysis": ("effects", "analyses", "followup", "cluster"),
    "When it raises an alert": ("guardrails", "monitoring"),
    "How data files are read": ("columns",),
}


@dataclass(frozen=True)
class Line:
    """What one key says. A table of named things, such as variables, has a line for each."""

    key: str
    text: Markup
    lines: list["Line"] = field(default_factory=list)


def topics(study: Study) -> dict[str, list[Line]]:
    placed = {key for keys in TOPICS.values() for key in keys}
    unplaced = [key for key in Study.model_fields if key not in placed]
    others = {key.replace("_", " ").capitalize(): (key,) for key in unplaced}
    found = {
        title: [
            line
            for key in keys
            if key != "others" or study.others
            for line in _lines(study, study, key, key)
        ]
        for title, keys in (TOPICS | others).items()
    }
    return {title: lines for title, lines in found.items() if lines}


def _lines(study: Study, table: BaseModel, name: str, key: str) -> Iterator[Line]:
    value = getattr(table, name)
    if isinstance(value, BaseModel):
        yield from _of_table(study, value, key)
    elif isinstance(value, Mapping) and value and (table is study or _has_tables(value)):
        items = [_of_item(study, label, one, f"{key}.{label}") for label, one in value.items()]
        yield Line(key, _sentence(study, table, name) or _meaning(table, name), items)
    elif text := _sentence(study, table, name) or _as_written(table, name):
        yield Line(key, text)


def _has_tables(named: Mapping[str, object]) -> bool:
    return any(isinstance(one, BaseModel) for one in named.values())


def _of_table(study: Study, table: BaseModel, key: str) -> list[Line]:
    names = [*type(table).model_fields, *(table.model_extra or ())]
    return [line for name in names for line in _lines(study, table, name, f"{key}.{name}")]


def _of_item(study: Study, label: str, item: object, key: str) -> Line:
    heading = Markup("<strong>{}</strong>: ").format(label)
    if isinstance(item, tuple) and item and all(isinstance(one, str) for one in item):
        return Line(key, heading + ", ".join(f"“{one}”" for one in item))
    if isinstance(item, Mapping) and "by" in item:  # a bank of texts for each level
        banks = [_of_item(study, one, item[one], f"{key}.{one}") for one in item if one != "by"]
        return Line(key, heading + f"by {item['by']}", banks)
    if not isinstance(item, BaseModel):
        return Line(key, heading + _code(item))
    lines = _of_table(study, item, key)
    text = Markup(" ").join(one.text for one in lines if not one.lines)
    return Line(key, heading + text, [one for one in lines if one.lines])


def _sentence(study: Study, table: BaseModel, name: str) -> Markup:
    sentences = templates.get_template("protocol_sentences.html").make_module({"study": study})
    for kind in type(table).__mro__:
        if macro := getattr(sentences, f"{kind.__name__}_{name}", None):
            return Markup(" ".join(macro(getattr(table, name), table).split()))
    return Markup()


def _as_written(table: BaseModel, name: str) -> Markup:
    value, known = getattr(table, name), type(table).model_fields.get(name)
    if known and value == known.get_default(call_default_factory=True):
        return Markup()
    return Markup("<code>{}</code> is {}. {}").format(name, _code(value), _meaning(table, name))


def _meaning(table: BaseModel, name: str) -> Markup:
    known = type(table).model_fields.get(name)
    return Markup.escape((known and known.description) or "")


def _code(value: object) -> Markup:
    written = json.dumps(to_jsonable_python(value, exclude_none=True), ensure_ascii=False)
    return Markup("<code>{}</code>").format(value if isinstance(value, str) else written)
