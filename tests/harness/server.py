"""`vlearn serve` and `vlearn worker` as real processes."""

import itertools
import os
import subprocess
import sys
import time
from contextlib import closing

import httpx

from tests.harness.postgres import free_port

ADMIN = "the-admin-token-of-the-tests"
# Seconds. Fits and readers of files run at low priority, and so crawl on a busy machine.
PATIENCE = 600
_numbers = itertools.count()


def wait_for(condition, seconds=PATIENCE):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"nothing happened within {seconds} s"
        time.sleep(0.05)
    return value


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


class Command:
    """A `vlearn` command in the background, with its output in the file `log`."""

    def __init__(self, database_url, folder, *arguments, **environment):
        self.database_url, self.log = database_url, folder / f"{next(_numbers)}.log"
        self.arguments = [sys.executable, "-m", "vlearn", *map(str, arguments)]
        settings = {"VLEARN_DATABASE_URL": database_url, "VLEARN_ADMIN_TOKEN": ADMIN}
        inherited = {name: one for name, one in os.environ.items() if "VLEARN" not in name}
        self.environment = inherited | settings | environment
        self.start()

    def start(self):
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                self.arguments, env=self.environment, stdout=log, stderr=log
            )

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.terminate()
        self.process.wait(PATIENCE)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()


class Server(Command):
    """The service at `url`. `http` calls it as the admin."""

    def __init__(self, database_url, folder, *options, **environment):
        port = free_port()
        self.url = f"http://127.0.0.1:{port}"
        self.http = httpx.Client(
            base_url=self.url,
            headers=bearer(ADMIN),
            timeout=PATIENCE,
            limits=httpx.Limits(keepalive_expiry=2),
        )
        super().__init__(database_url, folder, "serve", "--port", port, *options, **environment)

    def start(self):
        super().start()
        wait_for(self._answers)

    def stop(self):
        self.http.close()
        super().stop()

    def study(self, definition):
        """Create a study under a new name, and return its path, /v1/studies/NAME."""
        name = f"study-{next(_numbers)}"
        reply = self.http.post("/v1/studies", json=definition | {"name": name})
        assert reply.status_code == 201, reply.text
        return f"/v1/studies/{name}"

    def token(self, study, role, **more):
        reply = self.http.post(f"{study}/tokens", json={"role": role, **more})
        assert reply.status_code == 201, reply.text
        return reply.json()["token"]

    def audit(self, name):
        from vlearn.service.audit import audit
        from vlearn.service.context import Service

        with closing(Service(self.database_url)) as service:
            return audit(service, name)

    def refit(self, study):
        """Ask for a fit, and return it once it has ended."""
        path = f"{study}/fits/{self.http.post(f'{study}/fits').json()['id']}"
        wait_for(lambda: self.http.get(path).json()["finished_at"])
        return self.http.get(path).json()

    def _answers(self):
        assert self.process.poll() is None, self.log.read_text()
        try:
            return self.http.get("/healthz").is_success
        except httpx.TransportError:
            return False
