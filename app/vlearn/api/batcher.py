"""Group commit: requests that arrive during one transaction share the next."""

import asyncio
from collections.abc import Callable, Sequence, Sized
from typing import Generic, TypeVar

from vlearn.errors import VlearnError

Item = TypeVar("Item")
Result = TypeVar("Result")
LARGEST = 256
QUIET_TURNS = 4  # of the event loop: enough for a request to get from its socket to the queue


class Batcher(Generic[Item, Result]):
    """Runs `work(study, items)` in a thread, one batch of a study at a time, with no timer."""

    def __init__(self, work: Callable[[str, list[Item]], Sequence[Result | VlearnError]]) -> None:
        self._work = work
        self._queues: dict[str, list[tuple[Item, asyncio.Future[Result]]]] = {}
        self._tasks: dict[str, asyncio.Task[None]] = {}

    async def submit(self, study: str, item: Item) -> Result:
        if study not in self._queues:
            self._queues[study] = []
            self._tasks[study] = asyncio.create_task(self._drain(study))
        answer: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
        self._queues[study].append((item, answer))
        return await answer

    async def _drain(self, study: str) -> None:
        queue = self._queues[study]
        while queue:
            await _gather(queue)
            batch, queue[:] = queue[:LARGEST], queue[LARGEST:]
            results = await asyncio.to_thread(self._run, study, [item for item, _ in batch])
            for (_, answer), result in zip(batch, results, strict=True):
                if answer.cancelled():
                    continue
                if isinstance(result, Exception):
                    answer.set_exception(result)
                else:
                    answer.set_result(result)
        del self._queues[study], self._tasks[study]

    def _run(self, study: str, items: list[Item]) -> Sequence[Result | Exception]:
        try:
            return self._work(study, items)
        except Exception as error:
            if isinstance(error, VlearnError) or len(items) == 1:
                return [error] * len(items)
        # A fault that one request sets off must not fail those that it was batched with.
        return [result for item in items for result in self._run(study, [item])]


async def _gather(queue: Sized) -> None:
    """Let requests that have reached this process join, since much of a batch's cost is fixed."""
    quiet = 0
    while quiet < QUIET_TURNS and (before := len(queue)) < LARGEST:
        await asyncio.sleep(0)
        quiet = quiet + 1 if len(queue) == before else 0
