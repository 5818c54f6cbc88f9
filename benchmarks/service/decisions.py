"""Decisions a second and p99 latency, beside a bare FastAPI route. Needs wrk on the PATH.

Cases take turns for several rounds, and their medians are compared. The load during a fit is one
spell, from before the fit is queued until its version serves.
"""

import argparse
import itertools
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from statistics import median

import httpx

from benchmarks.service import large_study
from tests.harness.postgres import Postgres, free_port
from tests.harness.server import Server

STUDY = f"/v1/studies/{large_study.STUDY.name}"
CONNECTIONS = 16
EARLIER = 1000  # decisions of each patient
LONGEST_FIT = 900  # seconds
_runs = itertools.count(1)


def load(url, path, token, patients, seconds, during=None):
    """Requests a second, and the p99 in milliseconds. It ends early if `during()` does."""
    script = Path(__file__).with_suffix(".lua")
    command = ["wrk", "-t1", f"-c{CONNECTIONS}", f"-d{seconds}s", "--timeout=30s", "-s", script]
    arguments = [url, "--", path, token, str(patients), str(next(_runs))]
    with subprocess.Popen([*command, *arguments], stdout=subprocess.PIPE, text=True) as wrk:
        if during:
            try:
                during()
            finally:
                wrk.send_signal(signal.SIGINT)
        rate, p99, errors = map(float, wrk.communicate()[0].splitlines()[-1].split())
    assert not errors, f"{errors:.0f} requests to {path} failed"
    return rate, p99


@contextmanager
def bare_server(folder):
    port = free_port()
    url = f"http://127.0.0.1:{port}"
    command = [
        sys.executable,
        "-m",
        "uvicorn",
        "benchmarks.service.bare_server:app",
        f"--port={port}",
    ]
    environment = os.environ | {"BARE_DATABASE": str(folder / "bare.db")}
    with subprocess.Popen([*command, "--log-level=error"], env=environment) as process:
        try:
            httpx.Client(transport=httpx.HTTPTransport(retries=8)).get(url)
            yield url
        finally:
            process.terminate()


def fit_on(server):
    fit = f"{STUDY}/fits/{server.http.post(f'{STUDY}/fits').json()['id']}"
    while not server.http.get(fit).json()["finished_at"]:
        time.sleep(0.5)
    assert server.http.get(fit).json()["status"] == "succeeded"


def set_up(stack, folder, databases, patients):
    """Each case's name, with a function that measures it for some seconds."""
    url = stack.enter_context(bare_server(folder))
    cases = {
        f"bare, {form}": partial(load, url, f"/{form}", "none", patients)
        for form in ("async", "threaded")
    }
    for kind in databases:
        print(f"preparing {kind}", file=sys.stderr)
        postgres = stack.enter_context(Postgres(durable=True)) if kind == "postgres" else None
        database_url = postgres.new_database() if postgres else f"sqlite:///{folder}/large.db"
        large_study.fill(database_url, patients, EARLIER)
        assert large_study.refit(database_url).promotion == "active"
        server = stack.enter_context(Server(database_url, folder))
        token = server.token(STUDY, "app")
        # A patient's first decision after a bulk load reads their rows, once.
        for name in map(large_study.patient_name, range(patients)):
            body = {"key": "first", "state": {"opened_app": 1}}
            server.http.post(f"{STUDY}/patients/{name}/decisions", json=body).raise_for_status()
        measure = cases[kind] = partial(load, server.url, STUDY, token, patients)
        cases[f"{kind}, during a fit"] = partial(measure, during=partial(fit_on, server))
    return cases


def report(results):
    medians = {name: [*map(median, zip(*runs, strict=True))] for name, runs in results.items()}
    fastest = max((name for name in medians if name.startswith("bare")), key=medians.get)
    print(
        "| Case | Decisions/s | p99, ms | Compared with | Throughput | p99 |\n" + "|---" * 6 + "|"
    )
    for name, (rate, p99) in medians.items():
        other = name.removesuffix(", during a fit")
        if other == name:
            other = fastest
        ratios = f"{rate / medians[other][0]:.2f}× | {p99 / medians[other][1]:.2f}×"
        print(f"| {name} | {rate:,.0f} | {p99:.1f} | {other} | {ratios} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="200 patients, and short rounds")
    parser.add_argument("--database", choices=["sqlite", "postgres"], help="only this one")
    options = parser.parse_args()
    if not shutil.which("wrk"):
        sys.exit("wrk is not on the PATH; install it, as with apt-get install wrk")
    patients, rounds, seconds = (200, 3, 2) if options.quick else (1000, 7, 3)
    databases = [options.database] if options.database else ["sqlite", "postgres"]
    results = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        cases = set_up(stack, Path(folder), databases, patients)
        fitting = {name: cases.pop(name) for name in list(cases) if "fit" in name}
        for measure in cases.values():
            measure(1)  # to warm up
        for name, measure in [*cases.items()] * rounds + [*fitting.items()]:
            results[name].append(measure(LONGEST_FIT if name in fitting else seconds))
            print(name, *(f"{one:.1f}" for one in results[name][-1]), file=sys.stderr)
    report(results)


if __name__ == "__main__":
    main()
