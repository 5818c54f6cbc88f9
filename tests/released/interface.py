"""Everything that a program can name: python -m tests.released.interface prints it, line by line.

interface.txt is this list for the releases, which test_interface.py holds the code to.
"""

import dataclasses
import inspect
import tempfile
import typing
from contextlib import closing
from enum import Enum
from functools import reduce

import typer
from pydantic import BaseModel

import vlearn
import vlearn.errors
import vlearn.messages
from vlearn.api.app import create_app
from vlearn.cli.main import app
from vlearn.service.context import Service


def fields(schema, document, path, seen=()):
    """The dotted path of each field of a JSON schema, with its types and its choices."""
    if reference := schema.get("$ref"):
        if reference not in seen:
            target = reduce(dict.get, reference.split("/")[1:], document)
            yield from fields(target, document, path, (*seen, reference))
        return
    if "type" in schema:
        for kind in [schema["type"]] if isinstance(schema["type"], str) else schema["type"]:
            yield f"{path} is {kind}"
    for choice in schema.get("enum", [schema["const"]] if "const" in schema else []):
        yield f"{path} may be {choice}"
    for name in schema.get("required", []):
        yield f"{path}.{name} is required"
    for name, inner in schema.get("properties", {}).items():
        yield f"{path}.{name}"
        yield from fields(inner, document, f"{path}.{name}", seen)
    for key in ("items", "additionalProperties"):
        if isinstance(schema.get(key), dict):
            yield from fields(schema[key], document, f"{path}.*", seen)
    for key in ("anyOf", "oneOf", "allOf"):
        for inner in schema.get(key, []):
            yield from fields(inner, document, path, seen)


def routes():
    with tempfile.TemporaryDirectory() as folder, closing(Service(f"sqlite:///{folder}/a")) as one:
        document = create_app(one).openapi()
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            route = f"{method.upper()} {path}"
            yield f"route {route}"
            for one in operation.get("parameters", []):
                name = f"input {route} {one['in']} {one['name']}"
                yield from [name, f"{name} is required"][: 1 + one.get("required", False)]
                yield from fields(one["schema"], document, name)
            body = operation.get("requestBody", {})
            yield from [f"input {route} body is required"] * body.get("required", False)
            for media, content in body.get("content", {}).items():
                yield f"input {route} {media}"
                yield from fields(content.get("schema", {}), document, f"input {route} body")
            for status, reply in operation["responses"].items():
                name = f"reply {route} {status}" if status < "400" else "reply problem"
                yield name
                for content in reply.get("content", {}).values():
                    yield from fields(content.get("schema", {}), document, name)


def commands(command, name="vlearn"):
    yield f"command {name}"
    places = [one for one in command.params if one.param_type_name == "argument"]
    for one in command.params:
        flags = (
            [f"argument {places.index(one)}"] if one in places else one.opts + one.secondary_opts
        )
        yield from (f"input {name} {flag}" for flag in flags)
        yield from [f"input {name} {flags[0]} is required"] * one.required
        if isinstance(one.default, Enum):
            yield from (f"input {name} {flags[0]} may be {it.value}" for it in type(one.default))
    for word, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, f"{name} {word}")


def parameters(function, name):
    for position, one in enumerate(inspect.signature(function).parameters.values()):
        yield f"input {name}({one.name})"
        if one.kind is one.POSITIONAL_OR_KEYWORD:
            yield f"input {name}({one.name}) at {position}"
        if one.default is one.empty and one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD):
            yield f"input {name}({one.name}) is required"


def classes_in(hint):
    if inspect.isclass(hint) and hint.__module__.startswith("vlearn"):
        yield hint
    for inner in typing.get_args(hint):
        yield from classes_in(inner)


def members(kind):
    """Each public member of a class, with the type that it gives."""
    if issubclass(kind, BaseModel):
        yield from ((name, one.annotation) for name, one in kind.model_fields.items())
    elif dataclasses.is_dataclass(kind):
        yield from ((one.name, one.type) for one in dataclasses.fields(kind))
    for base in kind.__mro__:
        for name in vars(base) if base.__module__.startswith("vlearn") else ():
            if not name.startswith(("_", "model_")):
                yield name, None


def python():
    waiting = [(name, getattr(vlearn, name)) for name in vlearn.__all__]
    yield from (f"python vlearn.{name}" for name, _ in waiting)
    for module in (vlearn.errors, vlearn.messages):
        for name, value in vars(module).items():
            if inspect.isclass(value) and value.__module__ == module.__name__:
                yield f"python {module.__name__}.{name}"
                waiting.append((name, value))
    seen = set()
    while waiting:
        name, value = waiting.pop()
        if (name, value) in seen or not callable(value):
            continue
        seen.add((name, value))
        if not inspect.isclass(value):
            yield from parameters(value, name)
            gives = [inspect.signature(value).return_annotation]
        else:
            gives = []
            if issubclass(value, Exception):
                yield from (f"python {name} is {one.__name__}" for one in value.__mro__[1:])
            if not issubclass(value, BaseModel):
                yield from parameters(value, name)
            for member, hint in members(value):
                yield f"python {name}.{member}"
                gives.append(hint)
                if inspect.isroutine(method := getattr(value, member, None)) and callable(method):
                    waiting.append((f"{name}.{member}", method))
        waiting += [(one.__name__, one) for hint in gives for one in classes_in(hint)]


def interface():
    study = vlearn.Study.model_json_schema()
    parts = routes(), commands(typer.main.get_command(app)), python()
    return {*fields(study, study, "input study"), *(line for part in parts for line in part)}


if __name__ == "__main__":
    print(*sorted(interface()), sep="\n")
