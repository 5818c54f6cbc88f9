"""What a place for blocks must do, and the one within a process."""

import mmap
import pickle
import tempfile
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat
from typing import IO, Any, Protocol, TypeVar

from vlearn.errors import VlearnError

IN_MEMORY = 8  # blocks of one collection; more make small fits faster and large ones heavier
ALIGNMENT = 64  # bytes; numpy is slow on arrays that are not aligned


Sent = TypeVar("Sent")


class CannotRun(VlearnError):
    """The cluster, a process or the disk failed. A fit ends with this, and is not retried."""


@dataclass(frozen=True, repr=False)  # Dask would log the arguments of work that fails
class Work:
    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]

    def __call__(self, block: Any) -> Any:
        return self.function(block, *self.args, **self.kwargs)


def ahead(sent: Iterable[Sent], by: int) -> Iterator[Sent]:
    """`sent`, drawn a little early: workers stay busy, and results do not pile up."""
    waiting: deque[Sent] = deque()
    for one in sent:
        waiting.append(one)
        if len(waiting) > by:
            yield waiting.popleft()
    while waiting:
        yield waiting.popleft()


class Store(Protocol):
    def __len__(self) -> int: ...

    def map(self, works: Iterable[Work]) -> Iterator[Any]:
        """One work for each block."""

    def derive(self, work: Work) -> "Store": ...


class Local:
    """The first few blocks in memory, and the others in a temporary file.

    The file has no name, so patients' data does not outlive the process, however it ends.
    """

    def __init__(self, blocks: Iterable[Any] = (), in_memory: int = IN_MEMORY) -> None:
        self._in_memory = in_memory
        self._kept: list[Any] = []
        self._spilled: list[tuple[int, list[slice]]] = []
        for block in blocks:
            self.append(block)

    def __len__(self) -> int:
        return len(self._kept) + len(self._spilled)

    def __getitem__(self, position: int) -> Any:
        if position < len(self._kept):
            return self._kept[position]
        offset, parts = self._spilled[position - len(self._kept)]
        # Only the arrays that the work touches are read, and they leave memory with the block.
        pages = mmap.mmap(
            self._file.fileno(), parts[-1].stop, offset=offset, access=mmap.ACCESS_COPY
        )
        *arrays, structure = (memoryview(pages)[part] for part in parts)
        return pickle.loads(structure, buffers=arrays)

    def append(self, block: Any) -> None:
        if len(self._kept) < self._in_memory:
            self._kept.append(block)
            return
        try:
            self._spill(block)
        except OSError as error:
            cause = f"a large fit needs room in {tempfile.gettempdir()} ({error.strerror})"
            raise CannotRun(f"{cause}; free some, or set TMPDIR to another folder") from None

    def _spill(self, block: Any) -> None:
        arrays: list[pickle.PickleBuffer] = []
        structure = pickle.dumps(block, protocol=5, buffer_callback=arrays.append)
        offset, parts = self._align(mmap.ALLOCATIONGRANULARITY), []
        for content in [*(array.raw() for array in arrays), memoryview(structure)]:
            start = self._align(ALIGNMENT) - offset
            parts.append(slice(start, start + self._file.write(content)))
        self._file.flush()
        self._spilled.append((offset, parts))

    def map(self, works: Iterable[Work]) -> Iterator[Any]:
        return (work(self[position]) for position, work in enumerate(works))

    def derive(self, work: Work) -> "Local":
        return Local(self.map(repeat(work, len(self))), 0 if self._spilled else self._in_memory)

    @cached_property
    def _file(self) -> IO[bytes]:
        file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def _align(self, size: int) -> int:
        return self._file.seek(-self._file.tell() % size, 1)
