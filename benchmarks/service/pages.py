"""How long each page takes in a study of a million decisions, beside one of ten thousand."""

import argparse
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from statistics import median

from benchmarks.service import large_study
from tests.harness.postgres import Postgres
from tests.harness.server import ADMIN, Server

DECISIONS_EACH, SMALL = 100, 100
PAGES = {
    "study": "",
    "patient list": "/patients",
    "patient list, last page": "/patients?cursor={near_the_end}",
    "patient search": "/patients?find={last}",
    "patient": "/patients/{last}",
    "what if": "/what-if",
    "admin": "/admin",
}


def prepare(database_url, patients):
    large_study.fill(database_url, patients, DECISIONS_EACH)
    large_study.refit(database_url)


def milliseconds(server, patients, path):
    path = path.format(last=large_study.patient_name(patients - 1), near_the_end=patients - 50)
    began = time.perf_counter()
    server.http.get(f"/studies/{large_study.STUDY.name}{path}").raise_for_status()
    return 1000 * (time.perf_counter() - began)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="500 patients and not 10,000")
    parser.add_argument("--postgres", action="store_true", help="on Postgres and not SQLite")
    options = parser.parse_args()
    sizes, rounds = ((SMALL, 500), 3) if options.quick else ((SMALL, 10_000), 9)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        postgres = stack.enter_context(Postgres()) if options.postgres else None
        servers = {}
        for patients in sizes:
            url = postgres.new_database() if postgres else f"sqlite:///{folder}/{patients}.db"
            prepare(url, patients)
            servers[patients] = stack.enter_context(Server(url, folder))
            servers[patients].http.cookies.set("vlearn", ADMIN)
        print(f"Median of {rounds} requests, in ms, with {DECISIONS_EACH} decisions a patient")
        print(f"{'patients':24}{sizes[0]:8,}{sizes[1]:8,}{'ratio':>8}")
        for name, path in PAGES.items():
            times = [[milliseconds(servers[n], n, path) for n in sizes] for _ in range(rounds)]
            small, large = map(median, zip(*times, strict=True))
            print(f"{name:24}{small:8.0f}{large:8.0f}{large / small:8.1f}")


if __name__ == "__main__":
    main()
