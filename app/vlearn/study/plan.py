"""The analysis plan: the part of a study that decides what its results say."""

import hashlib
import json
from typing import Any

from vlearn.study.model import Study
from vlearn.study.spec.analysis.effects import AnalysisPlan
from vlearn.study.spec.variables import Variable

DIGEST_LENGTH = 16


def settled(study: Study, plan: AnalysisPlan) -> dict[str, Any]:
    """An analysis's keys, with the defaults that other keys of the study decide."""
    outcome = plan.outcome_expression(study.at_end)
    given = plan.model_dump(mode="json", exclude_defaults=True)
    given |= {"outcome": outcome.text} if outcome else {}
    return defaults(study) | given


def defaults(study: Study) -> dict[str, Any]:
    controls = [name for name in study.variables if name != study.cluster]
    return {"outcome": study.utility_expression.text, "controls": controls}


def shared(study: Study) -> dict[str, Any]:
    """What bears on every analysis: the clusters, and the values that stand in for outcomes."""
    outcomes: dict[str, Variable] = {f"outcome.{name}": one for name, one in study.outcome.items()}
    outcomes |= {f"followup.{name}": one for name, one in study.followup.items()}
    found = {f"{name}.missing": one.missing for name, one in outcomes.items()}
    return {
        key: one for key, one in (found | {"cluster": study.cluster}).items() if one is not None
    }


def digest(study: Study) -> str:
    """The start of a SHA-256 that changes with the plan, and with nothing else in the file."""
    plan = {
        "study": study.name,
        "actions": study.actions,
        "arms": [[name, arm.policy, arm.share] for name, arm in study.arms.items()],
        "stratify": study.randomization.stratify,
        "analyses": {name: settled(study, one) for name, one in study.plans.items()},
        "shared": shared(study),
    }
    if study.guardrails:
        plan["guardrails"] = {
            name: one.model_dump(exclude_defaults=True) for name, one in study.guardrails.items()
        }
    text = json.dumps(plan, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:DIGEST_LENGTH]
