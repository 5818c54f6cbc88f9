"""What a place for blocks must do, and the one within a process."""

import mmap
import pickle
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import IO, Any, Protocol

Work = Callable[[Any], Any]

IN_MEMORY = 8  # blocks of one collection; more make small fits faster and large ones heavier
ALIGNMENT = 64  # bytes; numpy is slow on arrays that are not aligned


class Store(Protocol):
    def __len__(self) -> int: ...

    def map(self, work: Work) -> Iterator[Any]: ...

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
        arrays: list[pickle.PickleBuffer] = []
        structure = pickle.dumps(block, protocol=5, buffer_callback=arrays.append)
        offset, parts = self._align(mmap.ALLOCATIONGRANULARITY), []
        for content in (*(array.raw() for array in arrays), structure):
            start = self._align(ALIGNMENT) - offset
            parts.append(slice(start, start + self._file.write(content)))
        self._file.flush()
        self._spilled.append((offset, parts))

    def map(self, work: Work) -> Iterator[Any]:
        return (work(self[position]) for position in range(len(self)))

    def derive(self, work: Work) -> "Local":
        return Local(self.map(work), 0 if self._spilled else self._in_memory)

    @cached_property
    def _file(self) -> IO[bytes]:
        file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def _align(self, size: int) -> int:
        return self._file.seek(-self._file.tell() % size, 1)
