import pytest

from tests.harness.clock import clock as clock
from tests.harness.providers import Providers


@pytest.fixture
def providers(monkeypatch):
    with Providers() as running:
        for name, value in running.environment.items():
            monkeypatch.setenv(name, value)
        yield running
