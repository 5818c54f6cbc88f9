"""Time and memory of a whole refit, from database to served version, at two sizes."""

import argparse
import multiprocessing
import tempfile
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import psutil
from threadpoolctl import threadpool_limits

from benchmarks import large_study
from tests.harness.postgres import Postgres
from vlearn.storage.database import Database

DECISIONS_EACH = 100


def timed_refit(database_url, seconds):
    with threadpool_limits(1):  # as in a worker
        began = time.perf_counter()
        fit = large_study.refit(database_url)
    assert fit.promotion == "active", fit.reason
    seconds.value = time.perf_counter() - began


def measure(database_url):
    """Seconds, and the peak memory in MB of a new process together with its children."""
    context = multiprocessing.get_context("spawn")
    seconds, peak = context.Value("d"), 0
    worker = context.Process(target=timed_refit, args=[database_url, seconds])
    worker.start()
    process = psutil.Process(worker.pid)
    while worker.is_alive():
        with suppress(psutil.NoSuchProcess):
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(one.memory_info().rss for one in family))
        time.sleep(0.02)
    assert worker.exitcode == 0
    return seconds.value, peak / 1e6


def stored_bytes(database_url):
    with closing(Database(database_url)) as database, database.read() as connection:
        if database.is_sqlite:
            return Path(database.url.database).stat().st_size
        return connection.exec_driver_sql("SELECT pg_database_size(current_database())").scalar()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="100 and 1,000 patients")
    parser.add_argument("--database", choices=["sqlite", "postgres"], default="sqlite")
    options = parser.parse_args()
    print("| Patients | Fit | Seconds | Peak MB | Stored bytes a decision |\n" + "|---" * 5 + "|")
    times = {"first": [], "next": []}
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        postgres = options.database == "postgres" and stack.enter_context(Postgres(durable=True))
        for patients in (100, 1000) if options.quick else (1000, 10_000):
            url = postgres.new_database() if postgres else f"sqlite:///{folder}/{patients}.db"
            large_study.fill(url, patients, DECISIONS_EACH)
            each = stored_bytes(url) / patients / DECISIONS_EACH
            for fit, found in times.items():
                seconds, peak = measure(url)
                found.append(seconds)
                print(f"| {patients:,} | {fit} | {seconds:.1f} | {peak:,.0f} | {each:.0f} |")
    for fit, (small, large) in times.items():
        print(f"Ten times the patients: the {fit} fit takes {large / small:.1f} times as long.")


if __name__ == "__main__":
    main()
