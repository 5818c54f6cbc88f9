"""A collection of blocks, and what a fit does with one."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import reduce
from itertools import repeat
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

from vlearn.blocks.stores import Local, Store, Work

Block = TypeVar("Block")
Item = TypeVar("Item")
Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")


@dataclass(frozen=True)
class Blocks(Generic[Block]):
    """Blocks in a fixed order, which are never all in one process's memory unless they are few.

    Work may be done elsewhere, and more than once. So it is a module-level function that changes
    nothing, and what it caches on a block may be gone by the next pass.
    """

    store: Store

    @staticmethod
    def of(blocks: Iterable[Result]) -> "Blocks[Result]":
        """Blocks that are worked on in this process."""
        return Blocks(Local(blocks))

    def __len__(self) -> int:
        return len(self.store)

    def map(
        self,
        work: Callable[Concatenate[Block, Arguments], Result],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Iterator[Result]:
        """`work(block, ...)` for each block, in order."""
        return self.store.map(repeat(Work(work, args, kwargs), len(self)))

    def map_each(
        self,
        work: Callable[Concatenate[Block, Item, Arguments], Result],
        items: Iterable[Item],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Iterator[Result]:
        """`work(block, item, ...)`, so that each block is sent only what concerns it."""
        return self.store.map(Work(work, (item, *args), kwargs) for item in items)

    def sum(
        self,
        work: Callable[Concatenate[Block, Arguments], Result],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Result:
        """The results of `map`, added in order, so that the sum is the same on any machines."""
        return reduce(add, self.map(work, *args, **kwargs))

    def derive(
        self,
        work: Callable[Concatenate[Block, Arguments], Result],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> "Blocks[Result]":
        """The results of `map` as new blocks, which stay where these are."""
        return Blocks(self.store.derive(Work(work, args, kwargs)))


def add(left: Any, right: Any) -> Any:
    """`left + right`, part by part through tuples, mappings and dataclasses. None is zero.

    Lists are joined, and so gather a small thing from each block.
    """
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, tuple):
        parts = [add(*pair) for pair in zip(left, right, strict=True)]
        return getattr(left, "_make", tuple)(parts)
    if isinstance(left, Mapping):
        return {key: add(left.get(key), right.get(key)) for key in {**left, **right}}
    if is_dataclass(left) and not isinstance(left, type) and not hasattr(left, "__add__"):
        names = [field.name for field in fields(left)]
        return replace(left, **{one: add(getattr(left, one), getattr(right, one)) for one in names})
    return left + right
