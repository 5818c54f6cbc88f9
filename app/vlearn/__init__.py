"""Adaptive mobile-health trials with V-learning."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from vlearn.version import __version__ as __version__

if TYPE_CHECKING:
    from vlearn.analysis.effects import effects as effects
    from vlearn.analysis.effects import sample_size as sample_size
    from vlearn.analysis.fitting.fit import Result as Result
    from vlearn.analysis.fitting.fit import fit as fit
    from vlearn.analysis.policies.policy import Policy as Policy
    from vlearn.analysis.results.summary import Summary as Summary
    from vlearn.analysis.valuing.evaluate import evaluate as evaluate
    from vlearn.client import Client as Client
    from vlearn.errors import VlearnError as VlearnError
    from vlearn.reporting.effects import Effects as Effects
    from vlearn.reporting.sizing import SampleSize as SampleSize
    from vlearn.simulation.pilot.world import PilotWorld as PilotWorld
    from vlearn.simulation.pilot.world import world_from as world_from
    from vlearn.simulation.play import play as play
    from vlearn.simulation.played import Played as Played
    from vlearn.simulation.rehearsal import Rehearsal as Rehearsal
    from vlearn.simulation.rehearsal import simulate as simulate
    from vlearn.study import Study as Study

# Each name is imported at its first use, so that the command starts without numpy and scipy.
_MODULES = {
    "Client": "vlearn.client",
    "Played": "vlearn.simulation.played",
    "Effects": "vlearn.reporting.effects",
    "PilotWorld": "vlearn.simulation.pilot.world",
    "Policy": "vlearn.analysis.policies.policy",
    "Rehearsal": "vlearn.simulation.rehearsal",
    "Result": "vlearn.analysis.fitting.fit",
    "SampleSize": "vlearn.reporting.sizing",
    "Study": "vlearn.study",
    "Summary": "vlearn.analysis.results.summary",
    "VlearnError": "vlearn.errors",
    "effects": "vlearn.analysis.effects",
    "evaluate": "vlearn.analysis.valuing.evaluate",
    "fit": "vlearn.analysis.fitting.fit",
    "play": "vlearn.simulation.play",
    "simulate": "vlearn.simulation.rehearsal",
    "sample_size": "vlearn.analysis.effects",
    "world_from": "vlearn.simulation.pilot.world",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'vlearn' has no attribute {name!r}")
    return getattr(import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return [*globals(), *_MODULES]
