"""Simulated patients on which to rehearse a trial and measure a method."""

from collections.abc import Callable

from vlearn.simulation.worlds.base import BuiltInWorld, Columns, NoEffect, World
from vlearn.simulation.worlds.diabetes import Diabetes, DiabetesMeals
from vlearn.simulation.worlds.habituation import Habituation
from vlearn.simulation.worlds.toy import Toy, ToyOpposite, ToyVaried
from vlearn.simulation.worlds.walking import Walking

__all__ = ["WORLDS", "BuiltInWorld", "Columns", "NoEffect", "World"]

WORLDS: dict[str, Callable[[], BuiltInWorld]] = {
    world.study.name: world
    for world in (Toy, ToyVaried, ToyOpposite, Diabetes, DiabetesMeals, Habituation, Walking)
}
