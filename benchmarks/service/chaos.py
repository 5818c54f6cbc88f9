"""Kill the API and the worker again and again under load, and check that nothing was lost.

python -m benchmarks.service.chaos [--kills 20] [--quick]
"""

import argparse
import itertools
import json
import random
import sys
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from statistics import median

from sqlalchemy import select

from tests.harness.postgres import Postgres
from tests.harness.server import ADMIN, Command, Server, wait_for
from tests.harness.trials import SIMPLE, hour
from vlearn.client import Client
from vlearn.service.audit import audit
from vlearn.service.context import Service
from vlearn.storage.schema import fits, policies

CLIENTS, PATIENTS, PATIENCE = 16, 12, 300
STUDY = SIMPLE | {
    "name": "chaos",
    "previous_actions": 1,
    "rules": {"treat": {"max_per_day": 6, "min_gap": "2h"}},
    "learning": {"refit_every": 1},  # so that the worker is nearly always fitting
}


class Load:
    """Phones that ask and report, and retry until they are answered."""

    def __init__(self, url, seed):
        self.url, self.seed = url, seed
        self.decisions, self.outcomes = {}, {}
        self.answered = set()  # the phones that have been, since it was last cleared
        self.over = threading.Event()
        self._tickets = itertools.count()

    def phone(self, number):
        with Client(self.url, ADMIN, timeout=60, retry_for=PATIENCE) as client:
            while not self.over.is_set():
                # With more phones than patients, one patient's requests overtake each other.
                step, patient = divmod(ticket := next(self._tickets), PATIENTS)
                rng, name, key = random.Random(f"{self.seed} {ticket}"), f"p{patient}", f"k{step}"
                x = rng.gauss()
                made = client.decide("chaos", name, {"x": x}, key=key, at=hour(step - 10_000))
                self.decisions[name, key] = made.model_dump(mode="json")
                outcome = {"utility": x * (made.action == "treat") + rng.gauss(0, 0.2)}
                self.outcomes[name, key] = client.report("chaos", name, key, outcome).outcome
                self.answered.add(number)


def run(database_url, folder, kills, seed=0):
    """What happened, and the faults found, each as counts."""
    with (
        Command(database_url, folder, "worker", VLEARN_LEASE_SECONDS="1") as worker,
        Server(database_url, folder, "--no-worker") as api,
        closing(Service(database_url)) as service,
        ThreadPoolExecutor(CLIENTS + 1) as pool,
    ):
        api.http.post("/v1/studies", json=STUDY).raise_for_status()
        load = Load(api.url, seed)
        phones = [pool.submit(load.phone, number) for number in range(CLIENTS)]
        try:
            in_fits = pool.submit(_kill_worker, worker, service, kills, random.Random(seed + 1))
            _kill_api(api, load, kills, random.Random(seed))
            while not in_fits.done():
                time.sleep(0.1)
        finally:
            load.over.set()
        for phone in phones:
            phone.result()
        api.http.post("/v1/studies/chaos/fits").raise_for_status()
        wait_for(lambda: all(fit.finished_at for fit in _read(service, fits)), PATIENCE)
        log = [json.loads(line) for line in api.log.read_text().splitlines() if line[:1] == "{"]
        replies = Counter((line.get("method"), line.get("status")) for line in log)
        jobs, versions = _read(service, fits), _read(service, policies)
        happened = {
            "kills of each": kills,
            "kills in mid-fit": in_fits.result(),
            "decisions acknowledged": len(load.decisions),
            "retries of a decision already stored": replies["POST", 200],
            "fits run again": sum(fit.attempts > 1 for fit in jobs),
            "versions": len(versions),
        }
        made = Counter(fit.version for fit in jobs if fit.status == "succeeded")
        faults = _compare(load, api) | {
            "audit differences": len(audit(service, "chaos").differences),
            "failed fits": sum(fit.status == "failed" for fit in jobs),
            "versions without exactly one fit": sum(made[one.version] != 1 for one in versions),
            "fits without their version": len(made.keys() - {one.version for one in versions}),
            "errors logged": sum(line["level"] == "error" for line in log),
        }
    return happened, faults


def _kill_api(api, load, kills, rng):
    for _ in range(kills):
        load.answered.clear()
        wait_for(lambda: len(load.answered) >= CLIENTS // 2, PATIENCE)
        time.sleep(rng.uniform(0, 1))
        api.kill()
        api.start()


def _kill_worker(worker, service, kills, rng):
    """Returns how many kills left a fit unfinished."""

    def having(status):
        return [fit for fit in _read(service, fits) if fit.status == status]

    in_fits = 0
    for _ in range(kills):
        # Each new worker gets to end one fit, since a fit that five of them die in is given up.
        before = len(having("succeeded"))
        wait_for(lambda before=before: len(having("succeeded")) > before, PATIENCE)
        wait_for(lambda: having("running"), PATIENCE)
        usual = median(fit.finished_at - fit.started_at for fit in having("succeeded")) / 1e6
        time.sleep(rng.uniform(0, usual))
        worker.kill()
        in_fits += bool(having("running"))
        worker.start()
    return in_fits


def _read(service, table):
    with service.database.read() as connection:
        return connection.execute(select(table)).all()


def _compare(load, api):
    rows = []
    with Client(api.url, ADMIN, timeout=60) as client:
        for patient in client.request("GET", "/v1/studies/chaos/patients")["items"]:
            path, cursor = f"/v1/studies/chaos/patients/{patient['name']}/decisions?limit=1000", 0
            while cursor is not None:
                page = client.request("GET", f"{path}&cursor={cursor}")
                rows += [((patient["name"], row["key"]), row) for row in page["items"]]
                cursor = page["next_cursor"]
    stored = dict(rows)
    kept = load.decisions.keys() & stored.keys()
    treated = {(name, int(key[1:])) for (name, key), row in rows if row["action"] == "treat"}
    days = Counter((name, row["at"][:10]) for (name, _), row in rows if row["action"] == "treat")
    return {
        "lost": len(load.decisions) - len(kept),
        "stored twice": len(rows) - len(stored),
        "never acknowledged": len(stored) - len(kept),
        "changed": sum(not load.decisions[one].items() <= stored[one].items() for one in kept),
        "outcomes lost or doubled": sum(
            (stored[one]["outcome"], stored[one]["replaced_outcomes"]) != (load.outcomes[one], [])
            for one in kept
        ),
        "caps broken": sum(count > 6 for count in days.values()),
        "gaps broken": sum((name, step + 1) in treated for name, step in treated),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=20, help="of the API, and of the worker")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_const", const=2, dest="kills")
    options, sound = parser.parse_args(), True
    with tempfile.TemporaryDirectory() as folder, Postgres(durable=True) as postgres:
        urls = {"SQLite": f"sqlite:///{folder}/chaos.db", "Postgres": postgres.new_database()}
        for name, url in urls.items():
            happened, faults = run(url, Path(folder), options.kills, options.seed)
            print(name, *(f"{n:8,}  {what}" for what, n in (happened | faults).items()), sep="\n")
            sound &= not any(faults.values())
    sys.exit(0 if sound else "Something was lost or changed.")


if __name__ == "__main__":
    main()
