"""Read a file in a process of its own, so that no file can take the service down.

The readers of packed formats are native code, and a small file can make them ask for any amount of
memory or time, or crash. Run as a module, this is that process.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from vlearn.errors import InvalidInput, TooLarge, VlearnError
from vlearn.study import Study
from vlearn.tables.formats.sources import START_BYTES, kind_of
from vlearn.tables.parsing.records import Records, read_records

SMALL_BYTES = 1 << 20  # of plain text, which is read sooner than a process starts
MEMORY_BYTES = 3 << 29  # that any file may take, and
MEMORY_FOR_EACH_BYTE = 16  # more, for each of its own
SECONDS = 1800

_ONE_AT_A_TIME = threading.Lock()
# Each thread reserves memory, and the cores are for decisions.
_FEW_THREADS = {"POLARS_MAX_THREADS": "2", "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


def read_apart(study: Study, data: Any) -> Iterator[Records]:
    """As `read_records`, within limits on memory and time."""
    if not isinstance(data, str | PathLike) or not _is_risky(Path(data)):
        yield from read_records(study, data)
        return
    memory = MEMORY_BYTES + MEMORY_FOR_EACH_BYTE * Path(data).stat().st_size
    with _ONE_AT_A_TIME, TemporaryDirectory() as scratch:
        # What a reader that is killed leaves behind goes with the folder.
        settings = {"TMPDIR": scratch, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        request = Path(scratch) / "request"
        request.write_bytes(
            pickle.dumps((study.model_dump(mode="json", exclude_none=True), data, memory, SECONDS))
        )
        with subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, request],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,  # A crash may quote a patient's values.
            env=os.environ | _FEW_THREADS | settings,
        ) as reader:
            try:
                yield from _answers(reader, memory)
            finally:
                reader.kill()


def _is_risky(path: Path) -> bool:
    if not path.is_file() or not os.access(path, os.R_OK):
        return False  # A pipe is this process's own, and the reader names a wrong path.
    with path.open("rb") as file:
        return path.stat().st_size > SMALL_BYTES or kind_of(file.read(START_BYTES)) != "text"


def _answers(reader: subprocess.Popen[bytes], memory: int) -> Iterator[Records]:
    assert reader.stdout
    with suppress(EOFError, pickle.UnpicklingError):
        while isinstance(answer := pickle.load(reader.stdout), Records):
            yield answer
        if answer is None:
            return
        raise answer
    if reader.wait() in (1, -signal.SIGSEGV):
        raise InvalidInput("the file is damaged, and its reader failed; save the table as CSV")
    limits = (
        f"more than {memory / 2**30:.1f} GiB or {SECONDS // 60} minutes, or the memory there is"
    )
    cure = "delete any stray cells, split it by patient, or save it as CSV"
    raise TooLarge(f"reading the file takes {limits}; {cure}")


def _limit(memory: int, seconds: int) -> None:
    with suppress(ImportError):  # Windows has no such limits.
        import resource

        signal.alarm(seconds)
        os.nice(10)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        with suppress(ValueError):  # There is a lower limit already.
            resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))
    with suppress(OSError):  # If Linux must end a process for want of memory, it ends this one.
        Path("/proc/self/oom_score_adj").write_text("1000")


def _main(request: Path) -> None:
    settings, path, memory, seconds = pickle.loads(request.read_bytes())
    _limit(memory, seconds)
    with os.fdopen(os.dup(1), "wb") as answers:
        os.dup2(2, 1)  # Whatever a library prints stays out of the answers.
        try:
            for records in read_records(Study.parse(settings), path):
                pickle.dump(records, answers)
            pickle.dump(None, answers)
        except VlearnError as error:
            pickle.dump(error, answers)
        except MemoryError:
            os.abort()


if __name__ == "__main__":
    _main(Path(sys.argv[1]))
