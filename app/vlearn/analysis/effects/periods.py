"""An action's effect in each period of the patients' time in the study."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from vlearn.analysis.effects.rows import Contrast, RandomizedRows, to_design
from vlearn.blocks import Blocks
from vlearn.errors import NotEnoughData
from vlearn.inference.design import ContrastRows
from vlearn.inference.excursion import Excursion, Scale, excursion_effect
from vlearn.inference.wald import Interval

MOST_PERIODS = 8  # more show finer changes, with wider intervals
FEWEST_PATIENTS = 5  # in a period; with fewer its interval would flatten the plot


def over_time(
    blocks: Blocks[RandomizedRows],
    contrast: Contrast,
    fit: Excursion,
    scale: Scale,
    dated: bool,
    last: int,
) -> Iterator[tuple[int, int, Interval]]:
    """Each period's first and last day, or decision, and the effect within it."""
    width = last // MOST_PERIODS + 1
    if (whole := 7 if dated else 5) / 2 < width:
        width = -(-width // whole) * whole
    periods = blocks.sum(_by_period, contrast, fit, scale, dated, width, last // width + 1)
    for period, design in enumerate(periods):
        if len(design.starts) >= FEWEST_PATIENTS:
            with suppress(NotEnoughData):
                own = excursion_effect(Blocks.of([design]), scale=scale, numerator=0.5)
                [interval] = own.beta.intervals()
                yield period * width, min((period + 1) * width - 1, last), interval


def _by_period(
    block: RandomizedRows,
    contrast: Contrast,
    fit: Excursion,
    scale: Scale,
    dated: bool,
    width: int,
    periods: int,
) -> tuple[ContrastRows, ...]:
    design = to_design(block, contrast, len(fit.model.centre))
    if scale == "difference":
        design = replace(design, outcome=design.outcome - fit.explained(design))
    period = (block.day if dated else block.decision)[block.usable(contrast)] // width
    return tuple(design.collapsed(period == one) for one in range(periods))
