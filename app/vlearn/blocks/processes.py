"""Blocks dealt out to local processes, each of which keeps its own."""

import multiprocessing
import os
import signal
import threading
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from functools import partial
from itertools import count, repeat
from typing import Any

from threadpoolctl import threadpool_limits

from vlearn.blocks.stores import CannotRun, Local, Work, ahead

_keys = count()
_held: dict[int, Local] = defaultdict(lambda: Local(in_memory=0))  # in each process, by key


def cores() -> int:
    # A daemonic process may not have children.
    if multiprocessing.current_process().daemon:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def pool(processes: int) -> Iterator[ProcessPoolExecutor]:
    """Processes with one BLAS thread each, which end with this one."""
    # A forked child would inherit the locks of other threads, and database connections.
    context = multiprocessing.get_context("spawn")
    executor = ProcessPoolExecutor(processes, context, initializer=_prepare)
    try:
        yield executor
    except BrokenProcessPool:
        raise CannotRun("a worker process died; check that there is memory enough") from None
    finally:
        executor.shutdown(cancel_futures=True)


class Dealt:
    """Block i is with process i mod n. Each of `pools` has one process, which works in order."""

    def __init__(self, pools: Sequence[ProcessPoolExecutor], unwanted: list[int]) -> None:
        self._pools, self._unwanted, self._key, self._length = pools, unwanted, next(_keys), 0
        # The collector may run while a pool's lock is held, so it only notes what to drop.
        weakref.finalize(self, unwanted.append, self._key)

    @classmethod
    def of(cls, pools: Sequence[ProcessPoolExecutor], blocks: Iterable[Any]) -> "Dealt":
        store = cls(pools, [])
        store._length = len(list(store._each(_append, blocks)))
        return store

    def __len__(self) -> int:
        return self._length

    def map(self, works: Iterable[Work]) -> Iterator[Any]:
        return self._each(_apply, works)

    def derive(self, work: Work) -> "Dealt":
        while self._unwanted:
            key = self._unwanted.pop()
            for one in self._pools:
                one.submit(_drop, key)
        derived = Dealt(self._pools, self._unwanted)
        made = self._each(partial(_derive, derived._key), repeat(work, len(self)))
        derived._length = len(list(made))
        return derived

    def _each(self, task: Callable[[int, int, Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        hands = len(self._pools)
        sent = (
            self._pools[position % hands].submit(task, self._key, position // hands, item)
            for position, item in enumerate(items)
        )
        return (future.result() for future in ahead(sent, 4 * hands))


def _append(key: int, position: int, block: Any) -> None:
    _held[key].append(block)


def _apply(key: int, position: int, work: Work) -> Any:
    return work(_held[key][position])


def _derive(new_key: int, key: int, position: int, work: Work) -> None:
    _held[new_key].append(work(_held[key][position]))


def _drop(key: int) -> None:
    _held.pop(key, None)


def _prepare() -> None:
    # Numpy may be loaded after this, and then reads the variables.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    threadpool_limits(1)
    # Ctrl-C reaches every process of the group, and only the parent should speak of it.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    """A pool's processes would wait for ever on a parent that was killed."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
