"""What a long fit is doing, for someone who waits at a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

STEPS = ("Reading", "Learning the policy", "Valuing it", "Estimating the actions' effects")


@contextmanager
def progress() -> Iterator[Callable[[], None]]:
    """Call what it gives at the end of each step. Nothing shows unless stderr is a terminal."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield lambda: None
        return
    from rich.console import Console

    labels = (f"{step} ({number} of {len(STEPS)})" for number, step in enumerate(STEPS, 1))
    with Console(stderr=True).status(next(labels)) as status:
        yield lambda: status.update(next(labels))
