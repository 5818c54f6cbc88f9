"""Run independent tasks: on a Dask cluster if there is one, else here or in local processes."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from contextvars import ContextVar
from functools import partial

from threadpoolctl import threadpool_limits

from vlearn.errors import VlearnError
from vlearn.learning.batches import Outcome, Task

SCHEDULER = "VLEARN_DASK_SCHEDULER"
WORTH_PROCESSES = 5.0  # seconds of work; a process takes about one to start
PATIENCE = 30.0  # seconds to wait for a scheduler, or for a cluster to have a worker

_inside_task = ContextVar("inside_task", default=False)


class CannotRun(VlearnError):
    """The cluster or a process failed. A fit then ends with this reason, and is not tried again."""


def fan_out(
    work: Callable[[Task], Outcome], tasks: Sequence[Task], /, processes: int | None = None
) -> Iterator[Outcome]:
    """`map(work, tasks)`, in order. `work` must be importable, and safe to run twice."""
    if _inside_task.get() or not tasks:
        return map(work, tasks)
    if address := os.environ.get(SCHEDULER):
        return _on_cluster(address, partial(_run, work), tasks)
    return _locally(partial(_run, work), tasks, processes or _cores())


def _run(work: Callable[[Task], Outcome], task: Task) -> Outcome:
    """One task, which fans out no further."""
    token = _inside_task.set(True)
    try:
        return work(task)
    finally:
        _inside_task.reset(token)


def _cores() -> int:
    # A daemonic process may not have children.
    if multiprocessing.current_process().daemon:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _locally(
    work: Callable[[Task], Outcome], tasks: Sequence[Task], processes: int
) -> Iterator[Outcome]:
    """Start here, and hand the rest to processes once the pace shows that they will pay."""
    spent = 0.0
    for done, task in enumerate(tasks):
        left = len(tasks) - done
        if min(processes, left) > 1 and _pays(spent, done, left):
            yield from _in_processes(work, tasks[done:], min(processes, left))
            return
        began = time.thread_time()
        outcome = work(task)
        spent += time.thread_time() - began
        yield outcome


def _pays(spent: float, done: int, left: int) -> bool:
    # The first tasks also import and warm up, so a moment must pass before the pace is known.
    return spent > 0.5 and spent / done * left > WORTH_PROCESSES


def _in_processes(
    work: Callable[[Task], Outcome], tasks: Sequence[Task], processes: int
) -> Iterator[Outcome]:
    # A forked child would inherit the locks of other threads, and database connections.
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(processes, context, initializer=_prepare_process)
    try:
        yield from pool.map(work, tasks)
    except BrokenProcessPool:
        raise CannotRun("a worker process died; check that there is memory enough") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _prepare_process() -> None:
    threadpool_limits(1)
    # Ctrl-C reaches every process of the group, and only the parent should speak of it.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    """A pool's processes would wait for ever on a parent that was killed."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _on_cluster(
    address: str, work: Callable[[Task], Outcome], tasks: Sequence[Task]
) -> Iterator[Outcome]:
    """The scheduler gives a lost worker's tasks to another, since it holds their inputs."""
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        cure = "install vlearn[dask], or unset it"
        raise CannotRun(f"{SCHEDULER} is set, but Dask is not installed; {cure}") from None

    cure = f"start the scheduler and a worker, or unset {SCHEDULER}"
    try:
        client = Client(address, timeout=PATIENCE, set_as_default=False)
    except (OSError, ValueError):
        raise CannotRun(f"no Dask scheduler answers at {address}; {cure}") from None
    with client:
        try:
            # Dask would search a task's arguments for keys, and rebuild them; a partial is opaque.
            for future in [client.submit(partial(work, task), pure=False) for task in tasks]:
                # Without this, a cluster that has lost every worker would hold a fit for ever.
                while not future.done():
                    client.wait_for_workers(1, timeout=PATIENCE)
                    with suppress(TimeoutError):
                        future.exception(timeout=1)
                yield future.result()
        except (OSError, KilledWorker, CancelledError) as error:
            raise CannotRun(f"the Dask cluster failed ({error}); {cure}") from None
