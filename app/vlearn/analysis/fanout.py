"""Run independent tasks: on a Dask cluster if there is one, else here or in local processes."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from functools import partial
from typing import TypeVar

from vlearn.blocks import cluster
from vlearn.blocks.processes import cores, pool
from vlearn.settings import settings

WORTH_PROCESSES = 5.0  # seconds of work; a process takes about one to start

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_inside_task = ContextVar("inside_task", default=False)


def fan_out(
    work: Callable[[Task], Outcome], tasks: Sequence[Task], /, processes: int | None = None
) -> Iterator[Outcome]:
    """`map(work, tasks)`, in order. `work` must be importable, and safe to run twice."""
    if _inside_task.get() or not tasks:
        return map(work, tasks)
    if address := settings().dask_scheduler:
        return _on_cluster(address, partial(_run, work), tasks)
    return _locally(partial(_run, work), tasks, processes or cores())


def _run(work: Callable[[Task], Outcome], task: Task) -> Outcome:
    """One task, which fans out no further."""
    token = _inside_task.set(True)
    try:
        return work(task)
    finally:
        _inside_task.reset(token)


def _locally(
    work: Callable[[Task], Outcome], tasks: Sequence[Task], processes: int
) -> Iterator[Outcome]:
    """Start here, and hand the rest to processes once the pace shows that they will pay."""
    spent = 0.0
    for done, task in enumerate(tasks):
        left = len(tasks) - done
        if min(processes, left) > 1 and _pays(spent, done, left):
            with pool(min(processes, left)) as executor:
                yield from executor.map(work, tasks[done:])
            return
        began = time.thread_time()
        outcome = work(task)
        spent += time.thread_time() - began
        yield outcome


def _pays(spent: float, done: int, left: int) -> bool:
    # The first tasks also import and warm up, so a moment must pass before the pace is known.
    return spent > 0.5 and spent / done * left > WORTH_PROCESSES


def _on_cluster(
    address: str, work: Callable[[Task], Outcome], tasks: Sequence[Task]
) -> Iterator[Outcome]:
    """The scheduler gives a lost worker's tasks to another, since it holds their inputs."""
    with cluster.connect(address) as client:
        # Dask would search a task's arguments for keys, and rebuild them; a partial is opaque.
        for future in [client.submit(partial(work, task), pure=False) for task in tasks]:
            cluster.wait(client, future)
            yield cluster.promptly(future.result)
