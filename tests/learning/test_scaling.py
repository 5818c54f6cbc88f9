import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from tests.learning.chains import random_log
from vlearn.errors import TooLarge
from vlearn.learning.bases import make_basis
from vlearn.learning.scaling import Scaling


@pytest.mark.parametrize("rows", [30, 3000])
def test_one_wild_value_does_not_ruin_the_scaling(rows):
    column = np.random.default_rng(0).normal(120, 30, (rows, 1))
    column[7] = 1e300
    z = Scaling.of(column)(column)
    assert 0.6 < np.delete(z, 7).std() <= 1
    assert z.max() < 10


def test_a_constant_column_is_zero_whatever_comes_later():
    scaling = Scaling.of(np.array([[0.3], [0.1 + 0.2], [0.3]]))
    assert scaling(np.array([[0.3], [99.0]])).tolist() == [[0], [0]]


def test_a_rare_level_is_kept():
    column = np.zeros((1000, 1))
    column[:3] = 1
    z = Scaling.of(column)(column)
    assert z.std() == pytest.approx(1)


@given(arrays(float, (7, 2), elements=st.floats(allow_nan=False, allow_infinity=False)))
def test_any_finite_columns_give_modest_numbers(columns):
    assert np.abs(Scaling.of(columns)(columns)).max() < 10


def test_a_basis_past_the_limit_is_refused_with_the_cure():
    with pytest.raises(TooLarge, match=r"polynomial basis on 200 .* smaller basis"):
        make_basis("polynomial", random_log(2, features=200))
