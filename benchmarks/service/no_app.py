"""A trial with no app: workers that are killed, a crowd due at one minute, and many readings.

python -m benchmarks.service.no_app [kills] [crowd] [readings]

Messages go to a stand-in on this machine.
"""

import argparse
import itertools
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl
from sqlalchemy import func, select

from tests.harness.postgres import Postgres
from tests.harness.providers import Providers
from tests.harness.server import Command, Server, wait_for
from tests.harness.trials import SIMPLE, create
from vlearn.messages import DecisionRequest
from vlearn.service.access import COMMAND_LINE
from vlearn.service.audit import audit
from vlearn.service.context import Service
from vlearn.service.decisions.decide import Ask, decide
from vlearn.service.delivery.planning import replan
from vlearn.storage.records import patients
from vlearn.storage.schema import decisions, outbox

STUDY = {
    "state": {},
    "measurements": {"steps": {"min": 0}},
    "derived": {"before": {"sum": "measured.steps", "over": "1h", "first": 0}},
    "outcome": {"steps": {"sum": "measured.steps", "next": "30m"}},
    "utility": "outcome.steps",
}


def begin(service, count, times=None):
    sending = {"timetable": {"times": times}, "delivery": {"channel": "webhook"}} if times else {}
    create(service, **STUDY | sending)
    with service.writing("simple", slow=True) as (connection, trial):
        everyone = [patients.Patient(f"p{n}") for n in range(count)]
        patients.enrol(connection, trial.id, everyone)
        replan(connection, trial, everyone)


def minutes_from(seconds, count):
    """The first whole minutes that are at least some seconds away."""
    first = (datetime.now(UTC) + timedelta(seconds=seconds + 60)).replace(second=0, microsecond=0)
    return [first + timedelta(minutes=n) for n in range(count)]


def rows(service, query):
    with service.database.read() as connection:
        return connection.execute(query).all()


def stored(service):
    return rows(service, select(func.count()).where(decisions.c.key.startswith("timetable")))[0][0]


def kills(url, folder, count=20, people=400):
    """Two workers. In turn, one is killed as a message arrives, or at a random moment."""
    edges, rng = minutes_from(0, 3), random.Random(0)
    with Providers() as providers, closing(Service(url)) as service:
        begin(service, people, [f"{a:%H:%M}-{b:%H:%M}" for a, b in itertools.pairwise(edges)])
        settings = providers.environment | {"VLEARN_LEASE_SECONDS": "3"}
        with (
            Command(url, folder, "worker", **settings) as one,
            Command(url, folder, "worker", **settings) as two,
        ):
            wait_for(lambda: providers.taken)
            for number in range(count):
                time.sleep(rng.uniform(3, 6))
                victim, before = (one, two)[number // 2 % 2], len(providers.taken)
                if number % 2 and datetime.now(UTC) < edges[-1] - timedelta(seconds=10):
                    providers.on_message = lambda _, process=victim.process: process.kill()
                    wait_for(lambda seen=before: len(providers.taken) > seen)
                    providers.on_message = lambda _: None
                victim.kill()
                victim.start()
            wait_for(lambda: stored(service) >= 2 * people, 200)
            waiting = select(outbox.c.id).where(outbox.c.status.in_(["queued", "sending"]))
            wait_for(lambda: not rows(service, waiting))
        moments = Counter(rows(service, select(*decisions.c["patient_id", "key"])))
        treated = rows(
            service, select(*decisions.c["patient_id", "key"]).where(decisions.c.action > 0)
        )
        status = {
            row[:2]: row[2]
            for row in rows(service, select(*outbox.c["patient_id", "key", "status"]))
        }
        arrived = Counter((one["patient"], one["key"]) for one in providers.taken)
        return {
            "kills": count,
            "moments": 2 * people,
            "decided once": sum(times == 1 for times in moments.values()),
            "statuses": Counter(status.get(tuple(one), "none") for one in treated),
            "arrived": len(arrived),
            "arrived twice": sum(times > 1 for times in arrived.values()),
            "audit's differences": len(audit(service, "simple").differences),
        }


def crowd(url, folder, people=10_000):
    """One worker decides and sends, while one client asks for live decisions in another study."""
    [minute], waits = minutes_from(15, 1), []
    with Providers() as providers, closing(Service(url)) as service:
        begin(service, people, [f"{minute:%H:%M}"])
        with (
            Server(url, folder, "--no-worker") as api,
            Command(url, folder, "worker", **providers.environment),
        ):
            route = api.study(SIMPLE)
            time.sleep(max(minute.timestamp() - time.time(), 0))
            while len(waits) % 20 or stored(service) < people:
                began, body = time.perf_counter(), {"key": str(len(waits)), "state": {"x": 0}}
                api.http.post(f"{route}/patients/live/decisions", json=body).raise_for_status()
                waits.append(time.perf_counter() - began)
                time.sleep(0.05)
            [(messages,)] = rows(service, select(func.count()).select_from(outbox))
            wait_for(lambda: len(providers.taken) >= messages, 600)
            sent = time.time() - minute.timestamp()
        late = select(func.max(decisions.c.received_at - decisions.c.at)).where(
            decisions.c.key.startswith("timetable")
        )
        return {
            "patients": people,
            "last decision after s": round(rows(service, late)[0][0] / 1e6, 1),
            "messages": messages,
            "last message after s": round(sent),
            "live decisions": len(waits),
            "their median and longest ms": [
                round(1000 * one) for one in np.quantile(waits, [0.5, 1])
            ],
        }


def readings(url, folder, people=20, each=50_000):
    """Import a Fitabase file of minutes, and time decisions with 60 readings and with 50,000."""
    end = datetime.now(UTC).replace(second=0, microsecond=0)
    minutes = pl.datetime_range(end - timedelta(minutes=each), end, "1m", closed="left", eager=True)
    stamps = minutes.dt.to_string("%-m/%-d/%Y %-I:%M:%S %p")
    parts = [
        pl.DataFrame({"Id": f"p{n}", "ActivityMinute": stamps, "Steps": np.arange(each) % 90})[
            -count:
        ]
        for n, count in enumerate([each] * people + [60])
    ]
    pl.concat(parts).write_csv(path := folder / "steps.csv")
    with closing(Service(url)) as service:
        begin(service, people + 1)
        command = [sys.executable, "-m", "vlearn", "import", "simple", path, "--measurements"]
        began = time.perf_counter()
        with subprocess.Popen(
            command, env=os.environ | {"VLEARN_DATABASE_URL": url}, stdout=subprocess.PIPE
        ) as child:
            said, usage = child.stdout.read().decode(), os.wait4(child.pid, 0)[2]
        seconds, costs = time.perf_counter() - began, Counter()
        for number, patient in itertools.product(range(200), (f"p{people}", "p0")):
            request = DecisionRequest(at=end + timedelta(milliseconds=number), state={})
            began = time.process_time()
            decide(service, "simple", [Ask(COMMAND_LINE, patient, request)])
            costs[patient] += (time.process_time() - began) * 1000 / 200
        return {
            "import": " ".join(said.splitlines()[1].split()),
            "s": round(seconds, 1),
            "CPU s": round(usage.ru_utime + usage.ru_stime, 1),
            "MB": usage.ru_maxrss // 1024,
            "a decision's CPU ms, with few and many": [round(one, 2) for one in costs.values()],
        }


def main():
    parts = {one.__name__: one for one in (kills, crowd, readings)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
    names = parser.parse_args().parts or parts
    with Postgres() as postgres:
        for name, kind in itertools.product(names, ("sqlite", "postgres")):
            with tempfile.TemporaryDirectory() as folder:
                url = postgres.new_database() if kind == "postgres" else f"sqlite:///{folder}/a.db"
                print(name, kind, json.dumps(parts[name](url, Path(folder))), flush=True)


if __name__ == "__main__":
    main()
