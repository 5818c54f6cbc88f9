"""Choose where work runs: on a Dask cluster if there is one, else in local processes or here."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain, islice
from typing import Any

from vlearn.blocks import cluster, processes
from vlearn.blocks.collection import Block, Blocks
from vlearn.settings import settings

WORTH_A_PROCESS = 4  # blocks; a process takes about as long to start as two take to fit
MOST_PROCESSES = 4  # each takes about 250 MB; a cluster is the way to more

Spread = Callable[[Iterable[Block]], Blocks[Block]]


@contextmanager
def workers() -> Iterator[Spread[Any]]:
    """Like `Blocks.of`, with the blocks spread over what there is, until the context ends."""
    with ExitStack() as stack:
        if address := settings().dask_scheduler:
            client = stack.enter_context(cluster.connect(address))
            yield lambda blocks: Blocks(cluster.Scattered.of(client, blocks))
        else:
            yield lambda blocks: _locally(iter(blocks), stack)


def _locally(blocks: Iterator[Block], stack: ExitStack) -> Blocks[Block]:
    head = list(islice(blocks, WORTH_A_PROCESS * min(processes.cores(), MOST_PROCESSES)))
    wanted, blocks = len(head) // WORTH_A_PROCESS, chain(head, blocks)
    if wanted < 2:
        return Blocks.of(blocks)
    pools = [stack.enter_context(processes.pool(1)) for _ in range(wanted)]
    return Blocks(processes.Dealt.of(pools, blocks))
