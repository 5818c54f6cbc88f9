"""What FastAPI's document lacks, and what generators of clients need from it."""

import json
from copy import deepcopy
from http import HTTPStatus

from vlearn.api.http.problems import MEDIA_TYPE, Problem
from vlearn.api.openapi.schemas import Json, nullable, operations, reached, ref


def finish(document: Json) -> Json:
    components = document["components"]
    components["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    schemas = components["schemas"]
    schemas |= {"Problem": Problem.model_json_schema(), **_study_file(schemas)}
    for name in ("StudyStatus", "Revision"):
        schemas[name]["properties"]["definition"] = ref("Study")
    for operation in operations(document):
        _add_token_and_problems(operation)
    bodies = [operation.get("requestBody") for operation in operations(document)]
    for name in reached(bodies, schemas):
        _describe_defaults(schemas[name])
    for name in ("Decision", "Observation"):
        schemas[name]["properties"].pop("repeat")  # The status tells it.
    components["schemas"] = {
        name: schemas[name] for name in sorted(reached(document["paths"], schemas))
    }
    return document


def _add_token_and_problems(operation: Json) -> None:
    public = operation["tags"] == ["anyone"]
    operation["security"] = [] if public or operation["tags"] == ["twilio"] else [{"token": []}]
    for status in [503] if public else [401, 403, 404, 409, 413, 422, 503]:
        content = {MEDIA_TYPE: {"schema": ref("Problem")}}
        reply = {"description": HTTPStatus(status).phrase, "content": content}
        operation["responses"][str(status)] = reply


def _describe_defaults(schema: Json) -> None:
    """In words, since openapi-typescript takes a field with a `default` to be always there."""
    for field in schema.get("properties", {}).values():
        if (default := field.pop("default", None)) is not None and not isinstance(default, dict):
            described = f"{field.get('description', '')} Default: {json.dumps(default)}."
            field["description"] = described.lstrip()


def _study_file(schemas: dict[str, Json]) -> dict[str, Json]:
    """The study as it may be written, which is a little more than the service keeps."""
    study = deepcopy(schemas["Study"])
    keys = study["properties"]
    combined = {
        "type": "object",
        "properties": {"combine": {"type": "array", "items": {"type": "string"}}},
        "required": ["combine"],
    }
    levels = {
        "type": "object",
        "additionalProperties": {"type": "array", "items": {"type": "string"}},
    }
    factorial = {
        "type": "object",
        "properties": {"factors": levels},
        "minProperties": 1,
        "additionalProperties": False,
    }
    keys["actions"] = {"anyOf": [keys["actions"], combined, factorial]}
    # A stored study always has these two, though they are empty if only its components have any.
    schemas["Study"]["required"] += ["actions", "state"]
    del schemas["Study"]["properties"]["actions"]["minItems"]
    keys["reason"] = {"type": "string", "description": "For the audit trail; it is not kept here."}
    for name in ("Variable", "StateVariable", "OutcomeVariable"):
        schemas[name]["properties"]["levels"]["anyOf"][0]["items"] = {"type": ["string", "integer"]}
    study["examples"] = [{"name": "walking", "actions": ["none", "prompt"], "state": {"steps": {}}}]
    changes = {
        "type": "object",
        "description": "A whole study file, or only the keys that change; null removes a key.",
        "properties": {key: nullable(_loosened(one)) for key, one in keys.items()},
        "additionalProperties": False,
        "examples": [{"randomization": {"floor": 0.1}, "reason": "asked by the board"}],
    }
    return {"StudyFile": study, "StudyChanges": changes}


def _loosened(field: Json) -> Json:
    """A table of an amendment may be any part of that table."""
    is_table = "$ref" in field or field.get("type") == "object"
    return {"type": "object", "additionalProperties": True} if is_table else field
