import os
from contextlib import closing
from pathlib import Path

import pytest
from hypothesis import settings

from tests.harness.postgres import Postgres
from tests.harness.server import ADMIN, Server

# Small matrices gain nothing from threads, and the tests run side by side.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
# No test may reach a developer's own database, webhook or cluster.
for name in [name for name in os.environ if name.startswith("VLEARN_")]:
    del os.environ[name]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of real trial data beside the checkout, which is not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip(f"real trial data not found in {folder}")
    return folder


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as running:
        yield running


@pytest.fixture(params=["sqlite", "postgres"])
def database_url(request, tmp_path):
    """An empty database of each kind."""
    return _new_database(request, request.param, tmp_path)


@pytest.fixture
def service(database_url):
    """The service's functions, in this process, on an empty database of each kind."""
    from vlearn.service.context import Service  # only now, so that numpy sees the limits above

    with closing(Service(database_url, ADMIN)) as opened:
        yield opened


@pytest.fixture(scope="session")
def sqlite_server(request, tmp_path_factory):
    """A real `vlearn serve` with its worker. Tests share it, each with a study of its own."""
    folder = tmp_path_factory.mktemp("server")
    with Server(_new_database(request, "sqlite", folder), folder) as running:
        yield running


@pytest.fixture(scope="session")
def postgres_server(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("server")
    with Server(_new_database(request, "postgres", folder), folder) as running:
        yield running


@pytest.fixture(params=["sqlite", "postgres"])
def server(request):
    """The shared server on each kind of database."""
    return request.getfixturevalue(f"{request.param}_server")


def _new_database(request, kind, folder):
    if kind == "postgres":
        return request.getfixturevalue("postgres").new_database()
    return f"sqlite:///{folder / 'vlearn.db'}"
