"""The service's clock, in this process, under a test's control."""

from datetime import UTC, datetime, timedelta

import pytest

from vlearn.storage import values


class Clock:
    def __init__(self):
        self.now = datetime.now(UTC)

    def set(self, moment):
        self.now = datetime.fromisoformat(moment)

    def advance(self, **by):
        self.now += timedelta(**by)

    def time_ns(self):
        return values.to_micros(self.now) * 1000


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(values, "time", stopped := Clock())
    return stopped
