"""The arguments of `vlearn.sample_size`, as far as a pilot gives them."""

from typing import Any

import numpy as np

from vlearn.analysis.effects import marginal_effects
from vlearn.errors import NotEnoughData
from vlearn.reporting import words
from vlearn.simulation.pilot.source import Pilot


def assumptions(pilot: Pilot, effect_scale: float) -> tuple[dict[str, Any], str]:
    """For the first comparison of [effects]; and a sentence on how sure its effect is."""
    study, log, rows = pilot.study, pilot.log, pilot.rows
    pilot.require_effect()
    if not (effects := marginal_effects(study, log).marginal):
        raise NotEnoughData("The pilot gives no estimate for the [effects] analysis.")
    effect, plan = effects[0], study.effects
    sides = [pilot.sides(name) for name in plan.contrast or [effect.action]]
    treated, untreated = np.any(sides, axis=0)
    if plan.against:
        treated = np.isin(study.actions, plan.contrast or [effect.action])
        untreated = np.equal(study.actions, plan.against)
    against = untreated[log.action]
    used = ~np.any(list(rows.faults.values()), axis=0) & (treated[log.action] | against)
    rates = study.start if study.randomization.start else pilot.rates
    share = rates[treated].sum() / rates[treated | untreated].sum()
    found: dict[str, Any] = {
        "probability": _rounded(float(share)),
        "availability": _rounded(float(used.mean())),
        "dropout": _rounded(max(1 - pilot.lengths.mean() / pilot.decisions, 0) * pilot.left.any()),
    }
    outcome, unit = rows.outcome[used], 1.0
    if pilot.regression.scale == "ratio" and np.isin(outcome, (0, 1)).all():
        found["base_rate"] = _rounded(outcome[against[used]].mean())
    else:
        design = np.c_[np.ones(len(outcome)), against[used], rows.columns[:, used].T]
        unit = (outcome - design @ np.linalg.lstsq(design, outcome)[0]).std() or 1.0
        found["control_terms"] = 1 + len(rows.columns)
        if pilot.regression.scale == "ratio":
            unit /= outcome.mean()  # a small log ratio is a difference over the mean
    if pilot.per_day and not pilot.per_day % 1:
        found |= {
            "per_day": int(pilot.per_day),
            "days": max(round(pilot.decisions / pilot.per_day), 1),
        }
    estimate, low, high = (
        words.number(one / unit) for one in (effect.estimate, effect.low, effect.high)
    )
    kind = "as a log relative risk" if "base_rate" in found else "in standard deviations"
    sentence = (
        f"In the pilot, the effect of “{effect.action}” was {estimate} (95% interval {low} to "
        f"{high}), {kind}. That estimate is noisy, so also plan for a smaller effect."
    )
    return found | {"effect": _rounded(effect_scale * effect.estimate / unit)}, sentence


def _rounded(value: Any) -> float:
    return float(f"{value:.3g}")
