"""A real Dask scheduler and its workers, on loopback."""

import os
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return f"tcp://127.0.0.1:{listener.getsockname()[1]}"


class Cluster(ExitStack):
    def __init__(self, workers):
        super().__init__()
        self.address, self.workers = free_address(), {}
        self.scheduler = self._start("dask_scheduler", f"--port={self.address.rpartition(':')[2]}")
        self.grow_to(workers)

    def grow_to(self, workers):
        from distributed import Client

        while len(self.workers) < workers:
            worker = self._start("dask_worker", self.address, "--no-nanny", "--nthreads=1")
            self.workers[worker.pid] = worker
        with Client(self.address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=120)

    def kill(self, pid):
        worker = self.workers.pop(pid)
        worker.kill()
        worker.wait()

    def _start(self, module, *arguments):
        command = [sys.executable, "-m", f"distributed.cli.{module}", *arguments, "--no-dashboard"]
        command += ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"]
        root = Path(__file__).parents[2]
        # As Dask's nanny would set them.
        environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        process = subprocess.Popen(command, cwd=root, env=environment, stderr=subprocess.DEVNULL)
        self.enter_context(process)
        self.callback(process.kill)
        return process
