"""CPU time of a queue that arrives late, beside the same queue in order, and of a schedule."""

import argparse
import tempfile
import time
from contextlib import closing

from tests.harness.postgres import Postgres
from tests.harness.trials import create, hour
from vlearn.messages import MOST_ENTRIES, DecisionRequest, QueueRequest, ScheduleRequest
from vlearn.service.access import COMMAND_LINE
from vlearn.service.context import Service
from vlearn.service.decisions import observations, schedules
from vlearn.service.decisions.decide import Ask, decide

KEYS = {
    "state": {"x": {"lags": 1}},
    "derived": {"mood": {"mean": "outcome.utility", "decay": 0.9, "first": 0}},
    "rules": {"treat": {"budget_per_day": 2, "min_gap": "1h"}},
}


def send(service, patient, hours):
    """Seconds of CPU, which a busy machine changes less than the time on the wall."""
    began = time.process_time()
    for first in range(0, len(hours), MOST_ENTRIES):
        queue = [
            {"at": hour(one), "state": {"x": 1}, "action": "none", "outcome": {"utility": 1}}
            for one in hours[first : first + MOST_ENTRIES]
        ]
        request = QueueRequest(observations=queue)
        answers = observations.store(service, COMMAND_LINE, "simple", patient, request).answers
        assert {one.status for one in answers} == {201}
    return time.process_time() - began


def queues(service, rows, size):
    """In order; after one later decision; and spread through the whole history."""
    history, after = [n / 4 for n in range(rows)], [(rows + n) / 4 for n in range(size)]
    among = [history[n * rows // size] + 0.1 for n in range(size)]
    for way, hours in {"in order": after, "late": after, "spread": among}.items():
        send(service, name := f"{way} {rows}", history)
        if way == "late":
            request = DecisionRequest(at=hour(after[-1] + 1), state={"x": 1})
            decide(service, "simple", [Ask(COMMAND_LINE, name, request)])
        yield send(service, name, hours)


def schedule_again(service, size):
    request = ScheduleRequest(entries=[{"at": hour(n), "state": {"x": 1}} for n in range(size)])
    for _ in range(2):
        began = time.process_time()
        schedules.schedule(service, COMMAND_LINE, "simple", f"schedule {size}", request)
    return time.process_time() - began


def measure(url):
    with closing(Service(url)) as service:
        create(service, **KEYS)
        print(
            "| History | Queue | In order, s | Late, s | Spread through it, s |\n"
            + "|---" * 5
            + "|"
        )
        for rows, size in [(100, 20), (1000, 200), (10_000, 2000)]:
            seconds = " | ".join(f"{one:.2f}" for one in queues(service, rows, size))
            print(f"| {rows:,} | {size:,} | {seconds} |", flush=True)
        for size in (50, 500):
            print(f"Asking again for {size} entries: {schedule_again(service, size):.2f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--database", choices=["sqlite", "postgres"], default="sqlite")
    if parser.parse_args().database == "postgres":
        with Postgres() as postgres:
            measure(postgres.new_database())
    else:
        with tempfile.TemporaryDirectory() as folder:
            measure(f"sqlite:///{folder}/vlearn.db")


if __name__ == "__main__":
    main()
