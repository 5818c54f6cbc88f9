"""The processes of a running service: those that answer requests, and the one that fits."""

import gc
import logging
import multiprocessing
import os
import signal
import socket
import sys
import threading
import time
from contextlib import closing, suppress

import uvicorn
from fastapi import FastAPI
from threadpoolctl import threadpool_limits

from vlearn.api.app import create_app
from vlearn.api.http.protocol import Protocol
from vlearn.errors import InvalidInput, VlearnError
from vlearn.service import log_format
from vlearn.service.context import Service
from vlearn.service.fitting.worker import Worker
from vlearn.service.monitoring import webhook
from vlearn.settings import settings
from vlearn.web.site import with_pages

EXIT_SECONDS = 3

logger = logging.getLogger(__name__)


def check_address(host: str, port: int) -> None:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        socket.create_server((host, port), family=family).close()
    except OSError as error:
        cause = str(error.strerror).partition(" (")[0]
        raise InvalidInput(f"cannot listen on {host}:{port} ({cause}); try another") from None


def serve(host: str, port: int, workers: int, fit_worker: bool, log_level: str) -> None:
    os.environ["VLEARN_LOG_LEVEL"] = log_level
    log_format.configure(log_level)
    webhook.watch()
    if fit_worker:
        threading.Thread(target=_keep_a_worker, args=[log_level], daemon=True).start()
    try:
        uvicorn.run(
            f"{__name__}:{application.__name__}",
            factory=True,
            host=host,
            port=port,
            workers=workers,
            log_config=None,
            # Its lines would hold query strings, and so patients' states.
            access_log=False,
            http=Protocol,
            ws="none",
            timeout_graceful_shutdown=10,
            timeout_worker_healthcheck=60,
        )
    finally:
        for child in multiprocessing.active_children():
            child.terminate()


def application() -> FastAPI:
    """What each answering process runs."""
    log_format.configure(settings().log_level)
    threadpool_limits(1)
    _end_with_parent()
    app = with_pages(create_app(Service()))
    gc.freeze()  # A full collection would otherwise walk every library while requests wait.
    return app


def work(log_level: str) -> None:
    log_format.configure(log_level)
    signal.signal(signal.SIGTERM, _exit_promptly)
    if not multiprocessing.parent_process():
        webhook.watch()
    # Fits work on thin matrices, which gain little from threads, and decisions need the cores.
    with suppress(KeyboardInterrupt), closing(Service()) as service, threadpool_limits(1):
        Worker(service).run_forever()


def _exit_promptly(*_: object) -> None:
    """Tidy up, but do not wait for a database that hangs: a worker may die at any moment."""
    deadline = threading.Timer(EXIT_SECONDS, os._exit, [0])
    deadline.daemon = True
    deadline.start()
    sys.exit()


def _keep_a_worker(log_level: str) -> None:
    while threading.main_thread().is_alive():
        child = multiprocessing.get_context("spawn").Process(target=_child, args=[log_level])
        child.start()
        child.join()
        if child.exitcode:
            logger.warning("the fit worker ended", extra={"code": child.exitcode})
        time.sleep(1)


def _child(log_level: str) -> None:
    _end_with_parent()
    if hasattr(os, "nice"):
        os.nice(10)  # Decisions come first.
    try:
        work(log_level)
    except VlearnError as error:
        logger.error("%s", error)


def _end_with_parent() -> None:
    """Leave no orphan behind, even if the parent is killed outright."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            signal.raise_signal(signal.SIGTERM)

    threading.Thread(target=watch, daemon=True).start()
