from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest

from vlearn.blocks import Blocks, add


class Pair(NamedTuple):
    rows: int
    gram: np.ndarray


@dataclass(frozen=True)
class Totals:
    pair: Pair
    counts: dict
    names: list
    sometimes: float | None


@pytest.mark.parametrize("count", [1, 3, 30], ids=["one", "in memory", "on disk"])
def test_sums_over_blocks_are_those_of_the_whole(count):
    whole = np.random.default_rng(0).normal(size=(1001, 3))
    blocks = Blocks.of(np.array_split(whole, count))
    shifted = blocks.derive(lambda rows, by: {"x": np.asfortranarray(rows + by), "no": rows[:0]}, 2)
    rows, gram = shifted.sum(lambda block: Pair(len(block["x"]), block["x"].T @ block["x"]))
    assert (len(shifted), rows) == (count, 1001)
    np.testing.assert_allclose(gram, (whole + 2).T @ (whole + 2))
    np.testing.assert_array_equal(np.concatenate(list(blocks.map(np.copy))), whole)


def test_structures_are_added_part_by_part():
    left = Totals(Pair(1, np.ones(2)), {"a": 1}, ["p"], None)
    right = Totals(Pair(2, np.ones(2)), {"a": 2, "b": 5}, ["q"], 0.5)
    total = add(left, right)
    assert (total.pair.rows, total.pair.gram.tolist()) == (3, [2, 2])
    assert (total.counts, total.names, total.sometimes) == ({"a": 3, "b": 5}, ["p", "q"], 0.5)
