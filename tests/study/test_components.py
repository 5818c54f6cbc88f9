"""Components, factors and banks of messages, as the study file has them."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vlearn import Study
from vlearn.decision.messages import choose
from vlearn.errors import InvalidInput
from vlearn.study.protocol.constraints import constrain
from vlearn.study.source import to_toml

FACTORS = {"feedback": ["none", "goal", "steps"], "motivation": ["none", "benefit"]}
WIDE = {
    name: [f"{name}{n}" for n in range(size)] for name, size in zip("abc", (5, 4, 4), strict=True)
}
WHOLE = {
    "name": "whole",
    "discount": 0.5,
    "state": {"place": {"levels": ["home", "work"]}},
    "arms": {"control": {"policy": "none"}, "always": {"policy": "send"}},
    "rules": {"send": {"min_gap": "2h"}},
    "components": {
        "theme": {"actions": ["none", "mood", "sleep"], "discount": 0.1},
        "daily": {
            "actions": ["none", "send"],
            "state": {"x": {}},
            "rules": {"send": {"when": 'latest.theme != "none"'}},
        },
        "wide": {"actions": [f"a{n}" for n in range(40)]},
    },
}


def factorial(**keys):
    return Study.parse({"name": "s", "actions": {"factors": FACTORS}} | keys)


def test_a_component_has_the_studys_keys_with_its_own_on_top():
    whole = Study.parse(WHOLE)
    theme, daily = whole.component("theme"), whole.component("daily")
    assert (theme.discount, daily.discount, theme.rules) == (0.1, 0.5, {})
    assert [*daily.variables] == ["place", "x", "latest.theme"]
    assert (daily.rules["send"].min_gap, theme.arms["always"].policy) == ("2h", "none")
    for study in (whole, daily, factorial(messages={"goal": ["Go!"]})):
        assert Study.parse(to_toml(study).encode()) == study == study.amended({})
    assert whole.amended({"discount": 0.7}).component("daily").discount == 0.7
    with pytest.raises(InvalidInput, match=r"component: is required; .* of: theme, daily"):
        Study.of(whole)


def test_factors_name_their_actions_as_combine_does():
    study = factorial(randomization={"start": {"goal": 0.5, "benefit": 0.2}})
    assert study.actions == ("none", "goal", "steps", "benefit", "goal+benefit", "steps+benefit")
    np.testing.assert_allclose(study.start, [0.2, 0.4, 0.2, 0.05, 0.1, 0.05])
    assert study.amended({"actions": ["a", "b"], "randomization": None}).factors is None
    assert (
        len(
            Study.parse(
                {"name": "s", "actions": {"factors": {key: [*map(str, range(256))] for key in "a"}}}
            ).actions
        )
        == 256
    )


@given(st.integers(0, 2**32), st.booleans())
def test_the_floor_and_the_bounds_hold_for_each_level(seed, bounded):
    bounds = {"a1": [0.2, 0.3], "b2": [0.1, 0.5]} if bounded else {}
    study = factorial(actions={"factors": WIDE}, randomization={"floor": 0.1, "bounds": bounds})
    rng = np.random.default_rng(seed)
    allowed = np.array([np.ones(80, dtype=bool), ~study.covered_by("c3"), np.arange(80) == 0])
    preferences = rng.dirichlet(np.full(80, 0.02), 3).clip(1e-30) * allowed
    served = constrain(study, preferences / preferences.sum(axis=1, keepdims=True), allowed, {}, {})
    np.testing.assert_allclose(served.sum(axis=1), 1)
    assert ((served > 0) == allowed).all()
    shares = served[0].reshape(4, 4, 5), served[1].reshape(4, 4, 5)[:3]
    for table in shares:
        c, b, a = (table.sum(axis=others) for others in ((1, 2), (0, 2), (0, 1)))
        assert min(*a, *b, *c) >= 0.1 - 1e-6
        assert not bounded or (0.2 - 1e-6 <= a[1] <= 0.3 + 1e-6 and b[2] <= 0.5 + 1e-6)


def test_no_text_comes_again_until_all_have_and_values_stay_text():
    study = factorial(
        state={"left": {}, "language": {"levels": ["en", "{left}"]}},
        messages={
            "goal": [f"{n}: {{left}} {{{{to go}}}}" for n in range(5)],
            "benefit": {"by": "language", "en": ["Walk."], "{left}": ["{language} {left:.1f}"]},
        },
    )
    rng, used, values = np.random.default_rng(0), {}, {"left": 1200.0, "language": "{left}"}
    texts = [choose(study, 4, values, used, lambda _: rng.random()).text for _ in range(50)]
    assert {text[1:] for text in texts} == {": 1200 {to go} {left} 1200.0"}
    rounds = ["".join(text[0] for text in texts[n : n + 5]) for n in range(0, 50, 5)]
    assert all(sorted(one) == [*"01234"] for one in rounds) and len({*rounds}) > 5
    assert all(one != other for one, other in itertools.pairwise(texts))
    assert choose(study, 2, values, used, None) is None


def with_daily(**keys):
    return WHOLE | {
        "components": WHOLE["components"] | {"daily": {"actions": ["none", "send"]} | keys}
    }


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (with_daily(derived={"a": 'latest.daily == "send"'}), "daily.latest: .* depend on itself"),
        (with_daily(derived={"a": 'latest.them == "mood"'}), "did you mean 'theme'"),
        (with_daily(derived={"a": 'latest.theme == "moo"'}), "daily.derived.a: .* not a level"),
        (with_daily(messages={"send": ["Hi {plaec}"]}), "daily.messages.send: .*'place'"),
        (with_daily(messages={"send": ["Hi {place.__class__}"]}), "unknown variable"),
        (with_daily(messages={"send": ["Hi {"]}), "brace that holds no variable"),
        (with_daily(messages={"send": ["a", "a"]}), "has a text twice"),
        (with_daily(messages={"send": []}), "give a list of texts"),
        (with_daily(messages={"none": ["a"]}), "the first action sends nothing"),
        (with_daily(messages={"sent": ["a"]}), "did you mean 'send'"),
        (with_daily(messages={"send": {"by": "place", "home": ["a"]}}), "whose place is 'work'"),
        (
            with_daily(randomization={"floor": 0.5}, actions=["none", "send", "c"]),
            "daily.randomization.floor",
        ),
        (with_daily(duration="7d"), "daily.duration: belongs to the whole study"),
        (with_daily(discont=0.1), "did you mean 'discount'"),
        (with_daily(actions=None), "daily.actions: is required"),
        (with_daily(actions=3), "daily.actions: give a list"),
        (WHOLE | {"components": {"a b": {}}}, "is not a usable name"),
        (WHOLE | {"components": ["walk"]}, "give each a table"),
        ({"name": "a:b", "actions": ["a", "b"]}, "^name: use up to 64"),
        ({"actions": {"factors": WIDE}, "randomization": {"floor": 0.22}}, "levels of a; lower"),
        ({"actions": {"factors": WIDE | {"d": [*"wxyz"]}}}, "320 combinations"),
        ({"actions": {"factors": {"a": ["x", "y"], "b": ["x", "y"]}}}, "factors.b: 'y' is taken"),
        ({"actions": {"factors": {"a": "xy"}}}, "two or more different levels"),
        ({"actions": {"factors": None}}, "actions"),
        (
            {
                "actions": {"factors": FACTORS},
                "randomization": {"bounds": {"goal": [0.6, 1], "steps": [0.4, 1]}},
            },
            "least probabilities of feedback",
        ),
    ],
)
def test_a_bad_design_is_refused_with_its_cause(keys, cause):
    with pytest.raises(InvalidInput, match=cause):
        Study.parse({"name": "s"} | keys)
