"""One study's document: the routes that its apps call, with its variables and actions typed."""

import re
from collections.abc import Mapping
from copy import deepcopy

from vlearn.api.openapi.schemas import Json, nullable, operations, reached, ref
from vlearn.service.access import Access
from vlearn.study import Study, Variable

_FOR_APPS = {access.name.lower() for access in Access if "app" in access.value}
_TYPED = {
    "state": ref("State"),
    "baseline": ref("Baseline"),
    "outcome": ref("OutcomeValues"),
    "action": ref("Action"),
    "drawn": nullable(ref("Action")),
    "probabilities": ref("Probabilities"),
}


def narrow(whole: Json, study: Study, revision: int) -> Json:
    document = deepcopy(whole)
    document["info"] |= {"title": f"vlearn: {study.name}", "version": str(revision)}
    document["paths"] = {
        path: kept
        for path, by_method in document["paths"].items()
        if (
            kept := {method: one for method, one in by_method.items() if _FOR_APPS & {*one["tags"]}}
        )
    }
    for operation in operations(document):
        for parameter in operation["parameters"]:
            if parameter["name"] == "study":
                parameter["schema"] = {"type": "string", "enum": [study.name]}
    schemas = document["components"]["schemas"]
    for schema in schemas.values():
        fields = schema.get("properties", {})
        fields |= {name: _TYPED[name] for name in fields.keys() & _TYPED.keys()}
    schemas |= _vocabulary(study)
    used = sorted(reached(document["paths"], schemas))
    document["components"]["schemas"] = {name: schemas[name] for name in used}
    return document


def _vocabulary(study: Study) -> dict[str, Json]:
    chance = {"type": "number", "minimum": 0, "maximum": 1}
    state, baseline = (
        _values(table, [name for name, one in table.items() if one.missing == "refuse"])
        for table in (study.state, study.baseline)
    )
    return {
        "State": state,
        "Baseline": baseline,
        "OutcomeValues": _values(study.outcome, []),
        "Action": {"type": "string", "enum": list(study.actions)},
        "Probabilities": _object(dict.fromkeys(study.actions, chance), list(study.actions)),
    }


def _values(variables: Mapping[str, Variable], required: list[str]) -> Json:
    fields = {name: _value(one, name in required) for name, one in variables.items()}
    return _object(fields, required)


def _object(fields: Json, required: list[str]) -> Json:
    closed = {"type": "object", "properties": fields, "additionalProperties": False}
    return closed | ({"required": required} if required else {})


def _value(variable: Variable, required: bool) -> Json:
    """Each form in which `Variable.to_number` is meant to take it."""
    forms: list[Json]
    if levels := variable.levels:
        forms = [{"type": "string", "enum": list(levels)}]
        if numbers := [int(one) for one in levels if re.fullmatch(r"0|-?[1-9][0-9]*", one)]:
            forms.append({"type": "integer", "enum": numbers})
    else:
        limits = {"minimum": variable.min, "maximum": variable.max}
        forms = [{"type": "number"} | {key: one for key, one in limits.items() if one is not None}]
    if (variable.min, variable.max) == (0, 1) or {*(levels or ())} in (
        {"0", "1"},
        {"true", "false"},
    ):
        forms.append({"type": "boolean"})
    if not required:
        forms.append({"type": "null"})
    unit = {"description": f"In {variable.unit}."} if variable.unit else {}
    return (forms[0] if len(forms) == 1 else {"anyOf": forms}) | unit
