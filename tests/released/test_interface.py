"""A program that was written against the release keeps working."""

from pathlib import Path

import pytest

from tests.released.interface import interface

RELEASED = set(Path(__file__).with_name("interface.txt").read_text().splitlines())


@pytest.fixture(scope="module")
def current():
    return interface()


def is_demand(line):
    return line.startswith("input ") and line.endswith(" is required")


def test_nothing_that_was_released_is_gone(current):
    assert sorted(line for line in RELEASED - current if not is_demand(line)) == []


def test_nothing_that_was_released_asks_for_more(current):
    def owner(line):
        """The function, command, route or table that makes the demand."""
        name = line.removesuffix(" is required")
        if name.endswith(")"):
            return name.rpartition("(")[0] + "("
        return max(name.rpartition(".")[0], name.rpartition(" ")[0], key=len).removesuffix(
            " argument"
        )

    released = {owner(f"{line} is required") for line in RELEASED if line.startswith("input ")}
    demands = filter(is_demand, current - RELEASED)
    assert sorted(line for line in demands if owner(line) in released) == []
