"""The libraries that read statistical programs' files, which are an optional extra."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from vlearn.errors import InvalidInput


@contextmanager
def library(name: str, kind: str, cure: str = "save it again") -> Iterator[Any]:
    """The module that reads this `kind` of file, with its failures put in the user's terms."""
    try:
        module = import_module(name)
    except ImportError:
        install = 'pip install ".[stats]" in vlearn\'s folder'
        how = f"install vlearn's extra 'stats', which brings {name} ({install}), or save it as CSV"
        raise InvalidInput(f"the file is {kind}; to read it, {how}") from None
    try:
        with warnings.catch_warnings(action="ignore"):
            yield module
    except (InvalidInput, MemoryError):
        raise
    except Exception:  # A damaged file raises errors of every kind.
        cause = f"the file is {kind} that is damaged, cut short or in an unknown encoding"
        raise InvalidInput(f"{cause}; {cure}, or set encoding under [columns]") from None
