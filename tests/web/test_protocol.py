"""The Protocol page has every key of the study file, and contradicts none."""

from types import UnionType
from typing import Annotated, Literal, Union, get_args, get_origin

import pytest
from pydantic import BaseModel

from tests.web.visits import Document
from vlearn.study import Study
from vlearn.web.protocol import topics

BASE = Study.parse(
    {
        "name": "s",
        "actions": ["none", "low", "high"],
        "state": {"x": {"missing": 0}},
        "measurements": {"steps": {}},
        "timetable": {"times": ["09:00"]},
        "delivery": {"channel": "sms"},
        "messages": {"low": ["A short walk?"], "high": ["A long walk?"]},
        "replies": {},
        "baseline": {"site": {"levels": ["a", "b"]}},
        "burden": {"max_per_day": 3},
        "derived": {"dose": {"sum": "x"}, "walked": {"sum": "measured.steps", "over": "1h"}},
        "rules": {"low": {"min_gap": "1h"}},
        "arms": {"control": {"policy": "none"}, "adaptive": {"policy": "learned"}},
    }
)
# Values for the keys whose sentences read them; any other key gets one by its type.
EXAMPLES = {
    "schedule": "0 3 * * *",
    "start": {"none": 0.5, "low": 0.3, "high": 0.2},
    "bounds": {"low": (0.1, 0.4)},
    "against": "low",
}


def text_of(study):
    def flat(lines):
        return " ".join(f"{one.text} {flat(one.lines)}" for one in lines)

    return Document(" ".join(map(flat, topics(study).values()))).text


def other_values(kind, now):
    origin, parts = get_origin(kind) or kind, get_args(kind)
    if origin in (Union, UnionType):
        return other_values(parts[0], now)
    if origin is Annotated:
        return other_values(parts[0], now)
    if origin is Literal:
        return [one for one in parts if one != now]
    if isinstance(origin, type) and issubclass(origin, BaseModel):
        needed = {name: one for name, one in origin.model_fields.items() if one.is_required()}
        values = {name: other_values(one.annotation, None)[0] for name, one in needed.items()}
        return [origin.model_construct(**values)]
    if origin is dict:
        return [{"extra": one} for one in other_values(parts[1], None)[:1]]
    examples = {bool: not now, int: 7, float: 0.125, str: "7h"}
    return [examples.get(origin, ("x", "y"))]


def variants(table, key=""):
    """Each key's dotted name, and the table with another value for that key alone."""
    for name, field in type(table).model_fields.items():
        now = getattr(table, name)
        if isinstance(now, BaseModel):
            changed = variants(now, f"{key}{name}.")
        elif isinstance(now, dict) and isinstance(next(iter(now.values()), 0), BaseModel):
            changed = (
                (k, now | {label: one})
                for label, item in now.items()
                for k, one in variants(item, f"{key}{name}.*.")
            )
        else:
            given = name in EXAMPLES and not isinstance(now, float)
            values = [EXAMPLES[name]] if given else other_values(field.annotation, now)
            changed = ((key + name, one) for one in values)
        yield from ((k, table.model_copy(update={name: one})) for k, one in changed)


def test_every_key_changes_the_page():
    found, before = list(variants(BASE)), text_of(BASE)
    assert {"learning.epsilon.min", "rules.*.when", "columns.sheet"} <= {key for key, _ in found}
    assert [key for key, study in found if text_of(study) == before] == []


@pytest.mark.parametrize(
    ("changes", "said", "unsaid"),
    [
        ({"effects": {"against": "low"}}, "against “low”", "against “none”"),
        ({"learning": {"personalize": False}}, "in an arm that learns", "Everyone"),
        ({}, "except in an arm that always gets one action", "always has"),
        ({"timetable": None}, "with their baseline, before their first decision", "first request"),
        ({"estimator": {"search": "ggq"}}, "Q-learning", "bends"),
        ({"learning": {"schedule": "30 2 * * mon"}}, "at 02:30 on Monday", "* *"),
        ({"effects": {"numerator": 0.3}}, "numerator probability 0.3", "is 0.3"),
        ({"evaluation": {"folds": 7}}, "folds is 7", "variance"),
        ({"columns": {"x": "<i>X"}}, "x is <i>X", "&lt;"),
    ],
)
def test_the_page_says_what_the_service_does(changes, said, unsaid):
    text = text_of(BASE.amended(changes))
    assert said in text and unsaid not in text
