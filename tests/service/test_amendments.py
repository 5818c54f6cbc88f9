"""What an amendment may change, and what completing a study locks."""

from contextlib import closing

import pytest

from tests.harness.trials import SIMPLE, create, hour
from vlearn.errors import InvalidInput
from vlearn.messages import DecisionRequest
from vlearn.service import studies
from vlearn.service.access import COMMAND_LINE as ADMIN
from vlearn.service.context import Service
from vlearn.service.decisions.decide import Ask, decide

RICH = {
    "state": {
        "glucose": {"unit": "mg/dL", "lags": 1},
        "place": {"levels": ["home", "work"]},
        "mood": {"earlier": 3},
    },
    "baseline": {"site": {"levels": ["north", "south"], "missing": "north"}},
    "derived": {"dosage": {"sum": 'action == "treat"', "decay": 0.9}},
    "outcome": {"burden": {"unit": "points"}},
    "previous_actions": 1,
    "arms": {"random": {"policy": "start"}, "adaptive": {"policy": "learned"}},
}
REFUSED = {
    "actions": {"actions": ["treat", "none"]},
    "timezone": {"timezone": "Asia/Tokyo"},
    "previous_actions": {"previous_actions": 0},
    "state.mood": {"state": {"mood": None}},
    "state.steps": {"state": {"steps": {}}},
    "state.mood.earlier": {"state": {"mood": {"earlier": 4}}},
    "state.mood.levels": {"state": {"mood": {"levels": [1, 2, 3]}}},
    "state.glucose.unit": {"state": {"glucose": {"unit": "mmol/L"}}},
    "state.glucose.max": {"state": {"glucose": {"max": 30}}},
    "state.glucose.lags": {"state": {"glucose": {"lags": 0}}},
    "state.place.levels": {"state": {"place": {"levels": ["gym", "home", "work"]}}},
    "outcome.burden.unit": {"outcome": {"burden": {"unit": None}}},
    "baseline.age": {"baseline": {"age": {}}},
    "derived.dosage": {"derived": {"dosage": {"decay": 0.5}}},
    "arms": {"arms": {"adaptive": {"share": 2}}},
    "randomization.stratify": {"randomization": {"stratify": ["site"]}},
}


def ask(service, patient, number, **state):
    request = DecisionRequest(at=hour(number), state=state)
    [answer] = decide(service, "simple", [Ask(ADMIN, patient, request)])
    if isinstance(answer, Exception):
        raise answer
    return answer.reply


def test_nothing_changes_what_stored_values_mean(service):
    create(service, **RICH)
    for number, glucose in enumerate([229, 140, 65535]):
        ask(service, "a", number, glucose=glucose, place="home", mood=2)
    for field, change in REFUSED.items():
        with pytest.raises(InvalidInput) as refusal:
            studies.amend(service, ADMIN, "simple", change)
        assert (refusal.value.field, refusal.value.code) == (field, "incompatible_amendment")
    assert studies.status(service, "simple").revision == 1
    harmless = {"glucose": {"max": 600, "lags": 2}, "mood": {"unit": "points"}}
    assert studies.amend(service, ADMIN, "simple", {"state": harmless}).revision == 2


def test_until_there_is_data_only_the_name_is_fixed(tmp_path):
    with closing(Service(f"sqlite:///{tmp_path}/vlearn.db")) as service:
        whole = create(service, **RICH).model_dump(mode="json", exclude_none=True)
        for change in REFUSED.values():
            studies.amend(service, ADMIN, "simple", change)
            studies.amend(service, ADMIN, "simple", whole)
        assert studies.status(service, "simple").revision == 1 + 2 * len(REFUSED)
        for field, change in [
            ("name", SIMPLE | {"name": "other"}),
            ("randomization.floor", {"randomization": {"floor": 0}}),
            ("learning.schedule", {"learning": {"schedule": "0 3 30 2 *"}}),
        ]:
            with pytest.raises(InvalidInput) as refusal:
                studies.amend(service, ADMIN, "simple", change)
            assert refusal.value.field == field
