import pickle

import numpy as np
import pytest

from vlearn.errors import InvalidInput
from vlearn.study import Variable
from vlearn.study.expressions import Expression

SCOPE = {"x": Variable(), "next.x": Variable(), "place": Variable(levels=("home", "work", "gym"))}
INPUTS = {
    "x": np.array([70.0, 80, 81]),
    "next.x": np.array([1, np.nan, 4]),
    "place": np.arange(3.0),
}
NAN = np.nan


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 * x - 1", [139, 159, 161]),
        ("3", [3, 3, 3]),
        ("bands(x, [70, 80], [-3, -1, 0])", [-3, -1, 0]),
        ("bands(next.x, [2], [5, 6])", [5, NAN, 6]),
        ("70 < x <= 80", [0, 1, 0]),
        ("next.x > 2", [0, NAN, 1]),
        ("not next.x > 2", [1, NAN, 0]),
        ("place == 'work' or x == 70", [1, 1, 0]),
        ("place not in ['home', 'gym']", [0, 1, 0]),
        ("sqrt(next.x) if x != 80 else 9", [1, 9, 2]),
        ("min(x, 80.5, 100) + clip(x, 0, 1)", [71, 81, 81.5]),
        ("1 / (x - 80)", [-0.1, NAN, 1]),
        ("x ** x ** x", [NAN, NAN, NAN]),
        ("(x > 75) + (x > 75)", [0, 2, 2]),
    ],
)
def test_values(text, expected):
    expression = pickle.loads(pickle.dumps(Expression(text, SCOPE, "utility")))
    np.testing.assert_allclose(expression(INPUTS), expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("9**9**9", "not a finite number"),
        ("1e999", "not a finite number"),
        ("9" * 400, "not a finite number"),
        ("x.__class__", "unknown name"),
        ("x.real.imag", "not allowed"),
        ("().__class__", "not allowed"),
        ("__import__('os')", "unknown function"),
        ("[x for x in x]", "not allowed"),
        ("(lambda: 1)()", "not allowed"),
        ("'a' * 1000000000", "not allowed"),
        ("1 << 1000000000", "not allowed"),
        ("x[0]", "not allowed"),
        ("import os", "not an expression"),
        ("x\0", "not an expression"),
        ("-" * 3000 + "x", "nests deeper"),
        ("x+" * 3000 + "x", "longer than"),
        ("xx > 1", "did you mean 'x'"),
        ("place == 'hme'", '"home"'),
        ("place + 1", "has levels"),
        ("place > 'home'", "compare levels"),
        ("log(x, 2)", "takes 1"),
        ("bands(x, [2, 1], [0, 1, 2])", "rising edges"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_refusals(text, cause):
    with pytest.raises(InvalidInput, match=cause) as refusal:
        Expression(text, SCOPE, "utility")
    assert refusal.value.field == "utility"
