"""The [prior] table of the study file."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from pydantic import Field

from vlearn.arrays import Bools
from vlearn.study.spec.design import Design
from vlearn.study.spec.section import Section, refuse, suggest

LARGEST = 1e12


class Expected(Section):
    """What an effect on the utility is believed to be before the trial, in the utility's units."""

    mean: float = Field(ge=-LARGEST, le=LARGEST)
    sd: float = Field(ge=1 / LARGEST, le=LARGEST)


class Stated(NamedTuple):
    """One entry of the table."""

    actions: Bools  # those whose effect it is about
    feature: int | None  # the position of its modifier among the features
    expected: Expected


def stated(prior: Mapping[str, Expected], study: Design, features: list[str]) -> Iterator[Stated]:
    """The entries, whose keys are ACTION or ACTION:FEATURE. Raises InvalidInput for another."""
    actions = study.actions
    each = np.eye(len(actions), dtype=bool)[1:]
    known = dict(zip(actions[1:], each, strict=True)) | study.parts
    for key in sorted(prior):
        # A name may itself hold a colon, so the longest one that fits is meant.
        fitting = [name for name in known if f"{key}:".startswith(f"{name}:")]
        name, field = max(fitting, key=len, default=key.partition(":")[0]), f"prior.{key:.200}"
        if name == actions[0]:
            raise refuse(field, f"effects are measured against {name!r}; name another action")
        if name not in known:
            raise refuse(field, f"{name!r:.60} is not an action; {suggest(name, known)}")
        feature = key[len(name) + 1 :]
        if key != name and feature not in features:
            cause = f"{feature!r:.60} is not a numeric variable, or NAME=LEVEL for a later level"
            raise refuse(field, f"{cause}; {suggest(feature, features)}")
        yield Stated(known[name], None if key == name else features.index(feature), prior[key])
