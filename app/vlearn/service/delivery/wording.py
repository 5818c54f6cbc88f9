"""Choose each message's text from its bank. The outbox shows which texts a patient has had."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from sqlalchemy import Connection

from vlearn.analysis.policies.serving import uniform
from vlearn.decision.messages import Used, choose
from vlearn.messages import Message
from vlearn.service.context import Trial
from vlearn.storage.delivery import outbox
from vlearn.storage.values import load


def texts_of(
    connection: Connection, trial: Trial, decisions: Sequence[Mapping[str, Any]]
) -> list[Message | None]:
    study, used = trial.study, _used(connection, trial, [one["patient_id"] for one in decisions])
    return [
        choose(
            study,
            one["action"],
            load(one["state"]) | load(one["inputs"]),
            used[one["patient_id"]],
            partial(uniform, trial.secret, f"text {one['patient_id']} {one['key']}"),
        )
        for one in decisions
    ]


def _used(connection: Connection, trial: Trial, patient_ids: Sequence[int]) -> dict[int, Used]:
    lists = [
        (name if level is None else f"{name} {level}", texts.keys())
        for name, bank in trial.study.banks.items()
        for level, texts in bank.lists.items()
    ]
    used: dict[int, Used] = defaultdict(dict)
    for patient, message in outbox.messages_of(connection, patient_ids) if lists else ():
        sent = (load(message) or {}).get("id", "")
        for key, ids in lists:
            for one in [one for one in ids if f"+{one}+" in f"+{sent}+"]:
                had = used[patient].get(key, [])
                used[patient][key] = [*had, one] if ids - had else [one]
    return used
