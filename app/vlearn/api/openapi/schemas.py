"""Walking the JSON schemas of a document."""

from collections.abc import Iterator, Mapping
from typing import Any

Json = dict[str, Any]
SCHEMAS = "#/components/schemas/"


def ref(name: str) -> Json:
    return {"$ref": SCHEMAS + name}


def nullable(schema: Json) -> Json:
    return {"anyOf": [schema, {"type": "null"}]}


def operations(document: Json) -> Iterator[Json]:
    for by_method in document["paths"].values():
        yield from by_method.values()


def reached(start: object, schemas: Mapping[str, Json]) -> set[str]:
    """The names of the schemas that `start` refers to, directly or not."""
    names: set[str] = set()
    waiting = [start]
    while waiting:
        match waiting.pop():
            case {"$ref": str(target)} if (name := target.removeprefix(SCHEMAS)) not in names:
                names.add(name)
                waiting.append(schemas[name])
            case dict(node):
                waiting += node.values()
            case list(items):
                waiting += items
    return names
