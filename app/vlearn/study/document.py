"""A study file's text, and changes to the structure that it holds."""

import json
import re
import tomllib
from collections.abc import Mapping
from typing import Any

from vlearn import limits
from vlearn.errors import InvalidInput


def merge(settings: Any, changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(settings) if isinstance(settings, Mapping) else {}
    for key, value in changes.items():
        merged[key] = merge(merged.get(key), value) if isinstance(value, Mapping) else value
    return {key: value for key, value in merged.items() if value is not None}


def read_settings(content: bytes | Mapping[str, Any]) -> Mapping[str, Any]:
    """The structure that TOML or JSON text holds."""
    if not isinstance(content, bytes):
        return content
    if len(content) > limits.BODY_BYTES:
        raise InvalidInput("is larger than 1 MiB, so it is not a study file; check the file")
    try:
        # The JSON rules for telling UTF-8, -16 and -32 apart serve TOML as well.
        text = re.sub("\r\n?", "\n", content.decode(json.detect_encoding(content)))
        settings: Mapping[str, Any] = (
            json.loads(text) if text.lstrip().startswith("{") else tomllib.loads(text)
        )
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InvalidInput(f"line {line} is not UTF-8; save the file as UTF-8") from None
    except (ValueError, RecursionError) as error:
        pasted = re.search("[\u00a0\u2018\u2019\u201c\u201d]", text)
        cure = "retype any no-break spaces and curly quotes" if pasted else "correct it"
        raise InvalidInput(f"not valid TOML or JSON: {error}; {cure}") from None
    return settings
