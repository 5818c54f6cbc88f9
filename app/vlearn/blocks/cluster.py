"""Blocks on the workers of a Dask cluster, which need no access to the database."""

import pickle
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from typing import TYPE_CHECKING, Any, TypeVar, cast

from vlearn.blocks.stores import CannotRun, Local, Work, ahead

if TYPE_CHECKING:
    from distributed import Client, Future

SCHEDULER = "VLEARN_DASK_SCHEDULER"
PATIENCE = 30.0  # seconds to wait for a scheduler's answer, or for a cluster to have a worker
LOSSES = 3  # times that one block may go down with its worker
CURE = f"start the scheduler and a worker, or unset {SCHEDULER}"

Result = TypeVar("Result")


@contextmanager
def connect(address: str) -> Iterator["Client"]:
    try:
        from distributed import Client, KilledWorker
        from distributed.client import ClosedClientError
    except ImportError:
        cure = "install vlearn[dask], or unset it"
        raise CannotRun(f"{SCHEDULER} is set, but Dask is not installed; {cure}") from None
    try:
        client = promptly(partial(Client, address, timeout=PATIENCE, set_as_default=False))
    except (OSError, ValueError):
        raise CannotRun(f"no Dask scheduler answers at {address}; {CURE}") from None
    try:
        yield client
    except (OSError, KilledWorker, ClosedClientError, futures.CancelledError) as error:
        cause = str(error) or f"no answer for {PATIENCE:g} s"
        raise CannotRun(f"the Dask cluster failed ({cause}); {CURE}") from None
    finally:
        with suppress(OSError):
            promptly(client.close, seconds=2)


def promptly(call: Callable[[], Result], seconds: float | None = None) -> Result:
    """Dask's own time-outs cover connecting, but not a peer that accepts and says nothing."""
    outcome: futures.Future[Result] = futures.Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome.result(seconds or PATIENCE)


def wait(client: "Client", future: "Future[Any]") -> None:
    """For as long as the scheduler answers and has a worker."""
    while not future.done():
        with suppress(TimeoutError):
            future.exception(timeout=1)
        if not future.done():
            promptly(partial(client.wait_for_workers, 1, timeout=PATIENCE))


class Scattered:
    """The first blocks stay on this machine's disk too, so that a lost one can be made again."""

    def __init__(self, client: "Client", first: Local, steps: tuple[Work, ...] = ()) -> None:
        self._client, self._first, self._steps = client, first, steps
        self._parcels: list[Future[Any]] = []

    @classmethod
    def of(cls, client: "Client", blocks: Iterable[Any]) -> "Scattered":
        store = cls(client, Local(in_memory=0))

        def send(block: Any) -> "Future[Any]":
            store._first.append(block)
            return store._make(len(store) - 1)

        # The next block is read while the last one is sent.
        with futures.ThreadPoolExecutor(1) as sender:
            sent = ahead((sender.submit(send, block) for block in blocks), 2)
            store._parcels = [one.result() for one in sent]
        return store

    def __len__(self) -> int:
        return len(self._first)

    def map(self, works: Iterable[Work]) -> Iterator[Any]:
        return self._run(works, _apply, lambda future: promptly(future.result))

    def derive(self, work: Work) -> "Scattered":
        derived = Scattered(self._client, self._first, (*self._steps, work))
        derived._parcels = list(self._run(repeat(work, len(self)), _derive, lambda future: future))
        return derived

    def _run(
        self,
        works: Iterable[Work],
        task: Callable[[Work, "Parcel"], Any],
        take: Callable[["Future[Any]"], Any],
    ) -> Iterator[Any]:
        def send(position: int, work: Work) -> "Future[Any]":
            if self._parcels[position].status != "finished":
                self._parcels[position] = self._make(position)
            return self._submit(task, work, self._parcels[position])

        sent = ((position, work, send(position, work)) for position, work in enumerate(works))
        for position, work, future in ahead(sent, self._window):
            for left in reversed(range(LOSSES)):
                try:
                    wait(self._client, future)
                    if future.status != "finished":
                        promptly(future.result)
                    yield take(future)
                    break
                except futures.CancelledError:
                    if not left:
                        raise
                    self._parcels[position] = self._make(position)
                    future = self._submit(task, work, self._parcels[position])

    @property
    def _window(self) -> int:
        return 16 * len(self._workers())

    def _workers(self) -> list[str]:
        promptly(partial(self._client.wait_for_workers, 1, timeout=PATIENCE))
        return sorted(promptly(self._client.nthreads))

    def _make(self, position: int) -> "Future[Any]":
        parcel = self._scatter(position)
        for step in self._steps:
            parcel = self._submit(_derive, step, parcel)
        return parcel

    def _scatter(self, position: int, losses: int = 0) -> "Future[Any]":
        workers = self._workers()
        where, parcels = [workers[position % len(workers)]], [Parcel(self._first[position])]
        try:
            [parcel] = promptly(partial(self._client.scatter, parcels, where, hash=False))
        except (OSError, KeyError):
            # The worker may have died on the way. If it is the scheduler, the next call fails.
            if losses + 1 == LOSSES:
                raise
            return self._scatter(position, losses + 1)
        return cast("Future[Any]", parcel)

    def _submit(self, task: Callable[..., Any], work: Work, parcel: "Future[Any]") -> "Future[Any]":
        # Dask would search a task's arguments for keys, and rebuild them; a partial is opaque.
        return self._client.submit(partial(task, work), parcel, pure=False)


@dataclass(frozen=True, repr=False)
class Parcel:
    """A block that tells Dask its size, by which Dask spills it, and brings work to it."""

    block: Any

    def __sizeof__(self) -> int:
        arrays: list[pickle.PickleBuffer] = []
        structure = pickle.dumps(self.block, protocol=5, buffer_callback=arrays.append)
        return len(structure) + sum(array.raw().nbytes for array in arrays)


def _apply(work: Work, parcel: Parcel) -> Any:
    return work(parcel.block)


def _derive(work: Work, parcel: Parcel) -> Parcel:
    return Parcel(work(parcel.block))
