"""The probability on record is the one that the draw used, whatever the study and the policies."""

from contextlib import closing
from itertools import count

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import softmax

from tests.harness.server import ADMIN
from tests.harness.trials import create, hour
from vlearn.analysis.policies.policy import Personal, Policy
from vlearn.analysis.policies.serving import uniform
from vlearn.learning.scaling import Scaling
from vlearn.messages import DecisionRequest
from vlearn.service.access import COMMAND_LINE
from vlearn.service.context import Service
from vlearn.service.decisions.decide import Ask, decide
from vlearn.service.fitting.versions import promote
from vlearn.storage.queries import logs
from vlearn.storage.records import patients, policies

UNSCALED = Scaling(*np.array([[-9.0], [9.0], [0.0], [1.0]]))
SHARE = st.floats(0, 1)
RULE = st.tuples(st.integers(-4, 2), st.integers(1, 6), st.integers(1, 3))
STATE = st.tuples(
    st.floats(-3, 3) | st.floats(-1e300, 1e300), st.sampled_from([True] * 4 + [False])
)
numbers = count()


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with closing(Service(f"sqlite:///{tmp_path_factory.mktemp('db') / 'v.db'}", ADMIN)) as opened:
        yield opened


def install(service, study, universal, own, fits):
    """Serve these coefficients, `own` to patient p, and return the study's secret."""
    policy = Policy.of(study, study.start, UNSCALED, universal).model_dump_json()
    personal = Personal(coefficients=own.tolist(), fits=fits, decisions=12).model_dump_json()
    with service.writing(study.name) as (connection, trial):
        patient = patients.enrol(connection, trial.id, [patients.Patient("p")])["p"]
        columns = {"policy": policy, "summary": "{}", "promotion": "active", "reason": ""}
        policies.add_personal(connection, 1, [(patient, personal)])
        policies.add(connection, trial.id, 1, personal_policies=1, **columns)
        promote(connection, trial, "test", 1)
        return trial.secret


@settings(max_examples=60)
@given(
    rules=st.lists(RULE, min_size=1, max_size=4),
    room=st.floats(1e-6, 1),
    epsilon=st.fixed_dictionaries({"start": SHARE, "decay": SHARE, "min": SHARE}),
    fits=st.integers(1, 9),
    size=st.sampled_from([1.0, 1e3]),
    states=st.lists(STATE, min_size=3, max_size=8),
    seed=st.integers(0, 1000),
)
def test_any_rules_floor_epsilon_and_state(service, rules, room, epsilon, fits, size, states, seed):
    actions = [f"a{n}" for n in range(len(rules) + 1)]
    floor = room / len(actions)
    study = create(
        service,
        name=f"s{next(numbers)}",
        actions=actions,
        rules={
            action: {"when": f"x > {edge}", "max_per_day": cap, "min_gap": f"{gap}h"}
            for action, (edge, cap, gap) in zip(actions[1:], rules, strict=True)
        },
        randomization={"floor": floor},
        learning={"automatic": False, "epsilon": epsilon},
    )
    beta = size * np.random.default_rng(seed).normal(size=(2, 2, len(rules)))
    secret = install(service, study, *beta, fits)
    weight = max(epsilon["min"], epsilon["start"] * epsilon["decay"] ** (fits - 1))

    given_at, used = [[] for _ in actions], []
    for now, (x, available) in enumerate(states):
        request = DecisionRequest(at=hour(now), state={"x": x}, available=available)
        [answer] = decide(service, study.name, [Ask(COMMAND_LINE, "p", request)])
        offered = np.array(list(answer.reply.probabilities.values()))
        allowed = np.array(
            [True]
            + [
                available and x > edge and len(past) < cap and all(now - t >= gap for t in past)
                for (edge, cap, gap), past in zip(rules, given_at[1:], strict=True)
            ]
        )
        assert offered.sum() == pytest.approx(1, abs=1e-12)
        assert (offered[~allowed] == 0).all()
        assert (offered[allowed] >= floor).all()
        scores = np.pad(np.array([1, np.clip(x, -9, 9)]) @ beta, ((0, 0), (1, 0)))
        mixed = np.array([weight, 1 - weight]) @ softmax(scores[:, allowed], axis=1)
        expected = floor + (1 - allowed.sum() * floor) * mixed
        np.testing.assert_allclose(offered[allowed], expected, atol=1e-9)
        drawn = np.searchsorted(offered.cumsum(), uniform(secret, "p", answer.reply.key), "right")
        assert answer.reply.action == actions[drawn]
        given_at[drawn].append(now)
        used.append((drawn, offered[drawn]))

    with service.reading(study.name) as (connection, trial):
        log = logs.study_log(connection, trial.id, study)
    assert list(zip(log.action, log.probability, strict=True)) == used
