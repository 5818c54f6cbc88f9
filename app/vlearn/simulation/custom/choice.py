"""From what the user typed or passed to a world, and a study that fits it."""

from collections.abc import Callable
from copy import deepcopy
from functools import partial
from os import PathLike
from pathlib import PurePath
from typing import Any

from vlearn.errors import InvalidInput
from vlearn.simulation.custom.checked import CheckedWorld
from vlearn.simulation.custom.environments import Episodes, is_environment, registered
from vlearn.simulation.custom.file import WorldFile
from vlearn.simulation.worlds import WORLDS
from vlearn.study import Study
from vlearn.study.spec.section import suggest


def choose_world(
    world: Any, study: Study | str | PathLike[str] | None
) -> tuple[Callable[[], CheckedWorld], Study]:
    """A way to make the world, which can be sent to other processes, and its study."""
    if isinstance(study, str | PathLike):
        study = Study.load(study)
    if study is not None and not isinstance(study, Study):
        raise InvalidInput("study: is neither a Study nor a path; give it before the world")
    if isinstance(world, str):
        if world in WORLDS:
            native = WORLDS[world]().study
            _check_fit(study or native, native)
        world = _named(world)
    study = study or getattr(world, "study", None)
    if not isinstance(study, Study):
        raise InvalidInput("study: your own world needs a study file; name one")
    return partial(_make, study, world), study


def is_data(name: str) -> bool:
    """Whether a name is that of a data file, and of no world or study."""
    suffix = PurePath(name).suffix.lower()
    named = name in WORLDS or name.startswith("gym:") or ":" in suffix
    return bool(suffix) and not named and suffix not in (".py", ".toml", ".json")


def _named(name: str) -> Any:
    """`name` is that of a built-in world, FILE.py:CLASS or gym:ID."""
    if name in WORLDS:
        return WORLDS[name]
    if name.startswith("gym:"):
        return partial(registered, name.removeprefix("gym:"))
    if name.lower().endswith((".toml", ".json")):
        raise InvalidInput(f"{name} is no world; run vlearn simulate FILE.py:CLASS --study {name}")
    if is_data(name):
        raise InvalidInput(f"world: {name} is data; pass vlearn.world_from(study, data) instead")
    if ":" not in name and not name.endswith(".py"):
        raise InvalidInput(
            f"there is no built-in world {name!r:.60} (your own is written FILE.py:CLASS); "
            f"{suggest(name, WORLDS)}"
        )
    return WorldFile.load(name)


def _make(study: Study, source: Any) -> CheckedWorld:
    if not isinstance(source, WorldFile):
        return CheckedWorld(study, _instance(study, source))
    defined = source.run()
    with source.blamed():
        world = _instance(study, defined)
    return CheckedWorld(study, world, f"{source.path}:{source.name}", source.blamed)


def _instance(study: Study, source: Any) -> Any:
    """`source` is a world, an environment, or a class or function that makes one."""
    makes = isinstance(source, type) or (callable(source) and not hasattr(source, "step"))
    world = source() if makes else source
    if is_environment(world):
        return Episodes(study, source if makes else partial(deepcopy, source))
    if not (hasattr(world, "start") and hasattr(world, "step")):
        raise InvalidInput(
            f"world: a {type(world).__name__} is no world; give it the methods start and step, "
            "or pass a Gymnasium environment"
        )
    return world


def _check_fit(study: Study, native: Study) -> None:
    """A study may see less of a built-in world than there is, but nothing else."""
    if len(study.actions) != len(native.actions):
        raise InvalidInput(
            f"actions: the world {native.name!r} has {len(native.actions)}; "
            f"write them as {list(native.actions)}"
        )
    for table, ours, theirs in (
        ("state", study.state, native.reported),
        ("baseline", study.baseline, native.reported),
        ("outcome", study.outcome, native.outcome),
    ):
        for name, variable in ours.items():
            if name not in theirs:
                cure = suggest(name, theirs)
                raise InvalidInput(f"{table}.{name}: is not in the world {native.name!r}; {cure}")
            if variable.levels != (levels := theirs[name].levels):
                kind = f"has the levels {list(levels)}" if levels else "is a number"
                raise InvalidInput(f"{table}.{name}: {kind} in this world; declare it so")
