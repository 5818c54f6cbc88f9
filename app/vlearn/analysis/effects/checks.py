"""Reasons to doubt an effect."""

from collections.abc import Iterator, Sequence

import numpy as np

from vlearn.analysis.effects.rows import Contrast, RandomizedRows
from vlearn.arrays import Floats
from vlearn.blocks import Blocks
from vlearn.errors import NotEnoughData
from vlearn.inference.design import ContrastRows
from vlearn.inference.excursion import LARGEST, Excursion, excursion_effect
from vlearn.reporting.words import percent

MISSING_LEVEL = 0.01  # a stricter test would pass over more bias; a looser one, cry wolf
SURE = 4  # standard errors, by which the actions' frequencies may stray from their probabilities
FEWEST_EVENTS = 10  # in each group, below which the interval of a ratio is too narrow
FEWEST_EFFECTIVE_PATIENTS = 4


def of_rows(
    blocks: Blocks[RandomizedRows], contrast: Contrast, actions: Sequence[str]
) -> Iterator[str]:
    """Whether the actions were drawn as logged, and their outcomes reported alike."""
    action, against = (f"“{actions[one]}”" for one in contrast[:2])
    missing, (excess, variance), (leaning, shared, squares) = blocks.sum(_sums, contrast)
    # The score of each column, net of the part that the overall excess explains.
    centre = shared / max(variance, 1)
    spread = np.maximum(squares - centre * shared, 1e-9 * squares)
    if contrast.lag == 0 and (np.abs(leaning - centre * excess) > SURE * np.sqrt(spread)).any():
        yield (
            f"In some states {action} was given more often than its logged probabilities say, and "
            "in others less, so its effect may be biased. Log the probability that was really used."
        )
    if contrast.lag == 0 and excess**2 > SURE**2 * variance:
        yield (
            f"{action} was given {'more' if excess > 0 else 'less'} often than its logged "
            "probabilities say, so its effect may be biased. Check that they are those of the "
            "action taken, and that no rows were dropped for their action."
        )
    try:
        (difference,) = excursion_effect(Blocks.of([missing]), always_correct=True).beta.intervals()
    except NotEnoughData:
        return
    if difference.p_value < MISSING_LEVEL:
        rates = [
            percent(np.average(missing.outcome[group], weights=1 / missing.probability[group]))
            for group in (missing.treated, ~missing.treated)
        ]
        later = f" at lag {contrast.lag}" * (contrast.lag > 0)
        yield (
            f"The outcome{later} is missing after {rates[0]} of decisions for {action} and "
            f"{rates[1]} of those for {against}. The action changes which outcomes are seen, so "
            "its effect may be biased."
        )


def of_fit(fit: Excursion, subject: str, terms: Sequence[str], ratio: bool) -> Iterator[str]:
    """Whether the sandwich has enough to go on."""
    if ratio and (events := fit.extent.outcomes.min()) < FEWEST_EVENTS:
        yield (
            f"For {subject}, the outcomes of one group add up to only {events:.3g}: too few "
            "events for the interval of a ratio to hold."
        )
    few = fit.effective_patients < FEWEST_EFFECTIVE_PATIENTS
    if few.any():
        names = ", ".join(name for name, thin in zip(terms, few, strict=True) if thin)
        yield (
            f"For {subject}, the estimate ({names}) rests on fewer than "
            f"{FEWEST_EFFECTIVE_PATIENTS} patients in effect, so its interval may be too narrow."
        )


def _sums(block: RandomizedRows, contrast: Contrast) -> tuple[ContrastRows, Floats, Floats]:
    """Whether each outcome is missing; Σd and Σd², where d = ±1/p has mean 0 at each draw; and
    Σd·x, Σd²·x and Σd²·x² for each column x."""
    rows = block.drawn(contrast)
    reached = block.following[rows] >= contrast.lag
    missing = ~reached | block.missing[rows + contrast.lag * reached]
    design = block.design(contrast, rows, missing.astype(float), columns=0)
    signed = np.where(design.treated, 1, -1) / design.probability
    x, squared = np.nan_to_num(block.columns[:, rows]).clip(-LARGEST, LARGEST), signed**2
    by_column = np.array([x @ signed, x @ squared, x**2 @ squared])
    return design.collapsed(), np.array([signed.sum(), squared.sum()]), by_column
