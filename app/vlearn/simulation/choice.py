"""From what the user typed to a world, and a study that fits it."""

from collections.abc import Callable
from pathlib import Path

from vlearn.errors import InvalidInput
from vlearn.simulation.custom import WorldFile
from vlearn.simulation.worlds import WORLDS, World
from vlearn.study import Study
from vlearn.study.base import suggest


def choose_world(name: str, study_file: Path | None) -> tuple[Callable[[], World], Study]:
    """`name` is that of a built-in world, or FILE.py:CLASS."""
    study = Study.load(study_file) if study_file else None
    if name in WORLDS:
        native = WORLDS[name]().study
        if study:
            _check_fit(study, native)
        return WORLDS[name], study or native
    if name.lower().endswith((".toml", ".json")):
        raise InvalidInput(f"{name} is no world; run vlearn simulate FILE.py:CLASS --study {name}")
    if ":" not in name and not name.endswith(".py"):
        raise InvalidInput(
            f"there is no built-in world {name!r:.60} (your own is written FILE.py:CLASS); "
            f"{suggest(name, WORLDS)}"
        )
    if study is None:
        raise InvalidInput("--study: your own world needs a study file; name one")
    return WorldFile.load(study, name), study


def _check_fit(study: Study, native: Study) -> None:
    """A study may see less of a built-in world than there is, but nothing else."""
    if len(study.actions) != len(native.actions):
        raise InvalidInput(
            f"actions: the world {native.name!r} has {len(native.actions)}; "
            f"write them as {list(native.actions)}"
        )
    for table, ours, theirs in (
        ("state", study.state, native.state),
        ("outcome", study.outcome, native.outcome),
    ):
        for name, variable in ours.items():
            if name not in theirs:
                cure = suggest(name, theirs)
                raise InvalidInput(f"{table}.{name}: is not in the world {native.name!r}; {cure}")
            if variable.levels != theirs[name].levels:
                raise InvalidInput(f"{table}.{name}: is a number in this world; remove its levels")
