"""The time and the peak memory of reading a large file, and what an import costs decisions.

python -m benchmarks.analysis.reading [--quick] [--formats csv parquet jsonl xlsx] [--no-import]
"""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing
from datetime import datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

STUDY = {
    "name": "reading",
    "actions": ["none", "walk"],
    "state": {"glucose": {"lags": 1}, "steps": {}, "place": {"levels": ["home", "work", "other"]}},
    "learning": {"automatic": False},
}
ROWS_EACH = 500


def write(path: Path, rows: int) -> None:
    """A trial in no order, with timestamps, levels and a column of text that is not used."""
    import numpy as np
    import polars as pl

    random = np.random.default_rng(0)
    patient, hour = np.divmod(random.permutation(rows), ROWS_EACH)
    walk = random.random(rows) < 0.6
    frame = pl.DataFrame(
        {
            "patient": pl.Series(patient).cast(pl.String).str.zfill(6),
            "time": np.datetime64("2025-01-01", "us") + hour.astype("timedelta64[h]"),
            "glucose": random.normal(150, 40, rows),
            "steps": random.integers(0, 3000, rows),
            "place": pl.Series(["home", "work", "other"]).gather(random.integers(0, 3, rows)),
            "action": pl.Series(["none", "walk"]).gather(walk.astype(int)),
            "probability": np.where(walk, 0.6, 0.4),
            "available": True,
            "utility": random.normal(size=rows),
            "message": "It is a fine afternoon. How about ten minutes outside?",
        }
    )
    if path.suffix == ".xlsx":
        import xlsxwriter

        options = {"constant_memory": True, "default_date_format": "yyyy-mm-dd hh:mm"}
        with xlsxwriter.Workbook(path, options) as book:
            sheet = book.add_worksheet()
            sheet.write_row(0, 0, frame.columns)
            for number, row in enumerate(frame.iter_rows(), 1):
                sheet.write_row(number, 0, row)
    else:
        writers = {".csv": "write_csv", ".parquet": "write_parquet", ".jsonl": "write_ndjson"}
        getattr(frame, writers[path.suffix])(path)


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def read(path: Path, rows: int) -> str:
    from vlearn import Study
    from vlearn.tables import read_log

    study, began = Study.parse(STUDY), time.process_time()
    assert len(read_log(study, path)) == rows
    seconds = time.process_time() - began
    return f"{seconds:6.1f} CPU s, {seconds / rows * 1e6:4.1f} µs a row, {peak_megabytes():4.0f} MB"


def transfer(path: Path, rows: int) -> str:
    """Import into SQLite while one patient asks for decisions, and then export."""
    from vlearn import Study
    from vlearn.messages import DecisionRequest
    from vlearn.service import studies
    from vlearn.service.access import COMMAND_LINE
    from vlearn.service.context import Service
    from vlearn.service.decisions.decide import Answer, Ask, decide
    from vlearn.service.transfer import export_csv, import_file

    with closing(Service(f"sqlite:///{path}.db")) as service, ThreadPoolExecutor() as pool:
        studies.create(service, COMMAND_LINE, Study.parse(STUDY))
        began, waits = time.perf_counter(), []
        importing = pool.submit(import_file, service, COMMAND_LINE, "reading", path)
        while not importing.done():
            at = datetime.fromisoformat("2025-01-01T00:00Z") + timedelta(minutes=len(waits))
            state = {"glucose": 100, "steps": 0, "place": "home"}
            ask = Ask(COMMAND_LINE, "live", DecisionRequest(at=at.isoformat(), state=state))
            asked = time.perf_counter()
            assert isinstance(decide(service, "reading", [ask])[0], Answer)
            waits.append(time.perf_counter() - asked)
            time.sleep(0.1)
        assert importing.result().added == rows
        imported, peak = time.perf_counter(), peak_megabytes()
        lines = sum(part.count(b"\n") for part in export_csv(service, COMMAND_LINE, "reading"))
        assert lines == 1 + rows + len(waits)
    return (
        f"import {imported - began:.1f} s, {peak:.0f} MB; {len(waits)} decisions meanwhile, "
        f"the slowest {max(waits):.1f} s; export {time.perf_counter() - imported:.1f} s"
    )


def alone(function, *arguments):
    """In a new process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    formats = ["csv", "parquet", "jsonl", "xlsx"]
    parser.add_argument("--quick", action="store_true", help="a fiftieth of the rows")
    parser.add_argument("--formats", nargs="+", choices=formats, default=formats)
    parser.add_argument("--no-import", action="store_true", help="only read")
    options = parser.parse_args()
    for kind in options.formats:
        for rows in (2_000, 20_000) if options.quick else (100_000, 1_000_000):
            with TemporaryDirectory() as folder:
                path = Path(folder) / f"trial.{kind}"
                alone(write, path, rows)
                label = f"{kind:8}{rows:>10,} rows, {path.stat().st_size / 1e6:4.0f} MB:"
                print(label, alone(read, path, rows), flush=True)
                if kind == "csv" and not options.no_import:
                    print(label, alone(transfer, path, rows), flush=True)


if __name__ == "__main__":
    main()
