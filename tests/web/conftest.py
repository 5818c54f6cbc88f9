import shutil
from contextlib import closing

import pytest

from tests.harness.server import ADMIN
from tests.web.visits import Visitor, populate
from vlearn.service.context import Service


@pytest.fixture(scope="session")
def populated_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("pages") / "populated.db"
    with closing(Service(f"sqlite:///{path}")) as service:
        populate(service)
    return path


@pytest.fixture
def populated(populated_file, tmp_path):
    """A service of this test's own, with the study `simple` full of data."""
    copy = shutil.copy(populated_file, tmp_path)
    with closing(Service(f"sqlite:///{copy}", ADMIN)) as service:
        yield service


@pytest.fixture
def admin(populated):
    return Visitor(populated, ADMIN)
