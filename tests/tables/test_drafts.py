"""A draft is right, or it says what it could not tell and which option settles it."""

import numpy as np
import polars as pl
import pytest

from vlearn import Study
from vlearn.errors import InvalidInput
from vlearn.study.spec.columns import Columns
from vlearn.tables import read_log
from vlearn.tables.drafting.draft import draft_study

COUNT = 400
RANDOM = np.random.default_rng(0)
MOOD, NOISE, OTHER = RANDOM.normal(size=(3, COUNT)).round(3)
COIN = RANDOM.random(COUNT) < 0.5
CHANCE = RANDOM.uniform(0.15, 0.85, COUNT).round(3)
SENT = (RANDOM.random(COUNT) < CHANCE).astype(int)
TAKEN = np.where(SENT, CHANCE, 1 - CHANCE).round(3)
ARM = RANDOM.choice(3, COUNT, p=[0.4, 0.3, 0.3])
TIME = np.arange(COUNT) % 20
BASE = {
    "patient": np.arange(COUNT) // 20,
    "time": TIME,
    "mood": MOOD,
    "action": SENT,
    "prob": CHANCE,
    "reward": NOISE,
}


@pytest.fixture
def draft(save):
    """The study, its log and the questions, for the base file with columns changed or removed."""

    def run(changes, nothing=None, **given):
        columns = {name: one for name, one in (BASE | changes).items() if one is not None}
        path = save(pl.DataFrame(columns).write_csv())
        drafted = draft_study(path, given, Columns(), nothing)
        study = Study.parse(drafted.text.encode())
        log = read_log(study, path)
        return (
            study,
            lambda column: column[np.argsort(log.origin)],
            log,
            " ".join(drafted.questions),
        )

    return run


def test_a_plain_file_raises_no_question(draft):
    study, in_order, log, questions = draft({})
    assert (list(study.state), study.utility, questions) == (["mood"], "outcome.reward", "")
    assert in_order(log.probability) == pytest.approx(TAKEN)


@pytest.mark.parametrize(
    ("header", "values"),
    [
        ("bias", np.ones(COUNT)),
        ("state_sleep", OTHER),
        ("state_reward", OTHER),
        ("steps_prior30", OTHER),
        ("week", TIME // 7),
        ("age", 30 + np.arange(COUNT) // 20 % 7),
        ("Unnamed: 0", np.arange(COUNT)),
        ("cost", 3 * SENT),
        ("rho_t", CHANCE),
    ],
)
def test_what_is_never_the_outcome(draft, header, values):
    changes = {"mood": None, "reward": None, "state_mood": MOOD}
    study, *_ = draft(changes | {"quality": NOISE, header: values})
    assert study.utility == "outcome.quality"
    with pytest.raises(InvalidInput, match="--outcome HEADER"):
        draft(changes | {header: values})


def test_of_unnamed_outcomes_it_takes_the_one_that_the_action_moves_and_asks(draft):
    changes = {"reward": None, "quality": NOISE + SENT, "sleep": OTHER}
    study, *_, questions = draft(changes)
    assert study.utility == "outcome.quality"
    assert "'quality' or 'sleep'" in questions and "--outcome HEADER" in questions
    assert "--outcome" not in draft(changes, outcome="quality")[-1]


@pytest.mark.parametrize(
    ("header", "values"),
    [
        ("Unnamed: 0", 3 * np.arange(COUNT)),
        ("row", np.arange(COUNT)),
        ("z", 1 - SENT),
        ("minutes", SENT * abs(OTHER)),
        ("tapped", SENT * COIN),
        ("kind", np.where(SENT, np.where(COIN, "tip", "joke"), "-")),
        ("state_dosage", OTHER + 2 * SENT),
        ("p_h_a", TAKEN),
        ("w", 1 / TAKEN),
        ("q", CHANCE),
        ("logit", np.log(CHANCE / (1 - CHANCE))),
        ("prob_percent", 100 * CHANCE),
        ("raw", np.exp(NOISE)),
        ("feeling", np.roll(MOOD, -1)),
    ],
)
def test_what_never_joins_the_state(draft, header, values):
    study, in_order, log, _ = draft({header: values})
    assert list(study.state) == ["mood"]
    assert in_order(log.probability) == pytest.approx(TAKEN)


@pytest.mark.parametrize(
    ("header", "values"),
    [
        ("action_lag_1", np.roll(SENT, 1)),
        ("prev_reward", np.roll(NOISE, 1)),
        ("mood_lag_1", np.roll(MOOD, 1)),
        ("adherence", np.random.default_rng(1).uniform(0.4, 0.6, COUNT)),
        ("risk", 10 * CHANCE),
        ("problems", OTHER),
    ],
)
def test_what_was_known_before_stays_in_the_state(draft, header, values):
    assert list(draft({header: values})[0].state) == ["mood", header]


def test_a_column_that_may_have_come_later_is_questioned(draft):
    assert "closely follows the outcome" in draft({"brushing": NOISE + OTHER / 2})[-1]
    assert "'dosage' differs by action" in draft({"prob": None, "dosage": OTHER + SENT})[-1]


@pytest.mark.parametrize("values", [CHANCE, TAKEN])
@pytest.mark.parametrize("header", ["p_h", "pi", "weight"])
def test_a_probability_is_known_by_its_values(draft, header, values):
    study, in_order, log, questions = draft({"prob": None, header: values})
    assert in_order(log.probability) == pytest.approx(TAKEN)
    assert list(study.state) == ["mood"]
    assert ("--probability" in questions) == (header == "weight")


def test_a_probability_of_something_else_is_not_used(draft):
    study, *_, questions = draft({"prob": None, "prob_rain": np.full(COUNT, 0.1)})
    assert study.learning.estimate_probabilities and "--probability HEADER" in questions


def test_three_arms_with_a_flag_and_two_probabilities(draft):
    changes = {"action": None, "prob": None, "arm": np.array(["C", "A", "B"])[ARM]}
    changes |= {"treated": np.sign(ARM), "prob_any": np.where(ARM, 0.6, 0.4)}
    study, *_ = draft(changes | {"prob_arm": np.where(ARM, 0.3, 0.4)}, action="arm")
    assert (study.actions[0], list(study.state)) == ("C", ["mood"])
    assert study.columns.probability == "prob_arm"
    assert "--action HEADER" in draft(changes)[-1]


def test_words_are_preferred_to_codes(draft):
    changes = {"action": ARM, "prob": None, "sent_as": np.array(["none", "walk", "stand"])[ARM]}
    changes |= {
        "loc": COIN + 4,
        "place": np.where(COIN, "home", "work"),
        "V7": OTHER,
        "sleep": OTHER,
    }
    study, *_ = draft(changes)
    assert study.actions == ("none", "stand", "walk")
    assert list(study.state) == ["mood", "place", "sleep"]


def test_many_actions_and_which_does_nothing(draft):
    changes = {"action": 1 + np.random.default_rng(2).integers(14, size=COUNT), "prob": None}
    study, *_, questions = draft(changes)
    assert study.actions == tuple(map(str, range(1, 15))) and "--do-nothing VALUE" in questions
    study, *_, questions = draft(changes, nothing="14")
    assert study.actions[0] == "14" and not questions


def test_availability_under_another_name_or_the_other_way_round(draft):
    changes = {"action": SENT * ~COIN, "driving": COIN}
    assert "--available HEADER" in draft(changes)[-1]
    _, in_order, log, questions = draft(changes, available="driving")
    assert (in_order(log.available) == ~COIN).all() and not questions


def test_the_rows_own_id_is_not_the_patient(draft):
    changes = {"patient": None, "id": np.arange(COUNT), "device_id": BASE["patient"]}
    assert draft(changes)[0].columns.patient == "device_id"
