"""A world that the user wrote in a file, loaded from its source."""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any, Self

from vlearn.errors import InvalidInput
from vlearn.study.spec.section import suggest

MODULE = "vlearn_user_world"


@dataclass(frozen=True)
class WorldFile:
    """It holds the source, so a cluster's workers need no copy."""

    path: str
    name: str
    source: bytes

    @classmethod
    def load(cls, location: str) -> Self:
        """`location` is FILE.py:CLASS."""
        path, _, name = location.rpartition(":")
        if not path or not name.isidentifier():
            raise InvalidInput(f"{location!r} names no class; write it as FILE.py:CLASS")
        try:
            return cls(path, name, Path(path).read_bytes())
        except OSError as error:
            raise InvalidInput(f"{path}: {error.strerror}; check the path") from None

    def run(self) -> Any:
        """Run the file, and return what it defines under the name."""
        # Dataclasses look their module up by name.
        module = sys.modules[MODULE] = ModuleType(MODULE)
        module.__file__ = self.path
        # As a script may, it may import the modules beside it.
        if (folder := str(Path(self.path).resolve().parent)) not in sys.path:
            sys.path.append(folder)
        with self.blamed():
            exec(compile(self.source, self.path, "exec", dont_inherit=True), vars(module))
        if self.name not in vars(module):
            worlds = [name for name, one in vars(module).items() if hasattr(one, "step")]
            cause = f"has no class {self.name} with the methods start and step"
            raise InvalidInput(f"{self.path} {cause}; {suggest(self.name, worlds)}")
        return vars(module)[self.name]

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Turn an error in the user's code into a message with its line."""
        try:
            yield
        except InvalidInput:
            raise
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [frame.lineno for frame in frames if frame.filename == self.path]
            where = f"{self.path}, line {lines[-1]}" if lines else self.path
            raise InvalidInput(f"{where}: {type(error).__name__}: {error}; correct it") from None
