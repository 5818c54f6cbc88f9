"""The short version of benchmarks/chaos.py."""

from benchmarks.service import chaos


def test_nothing_is_lost_when_the_api_and_the_worker_are_killed(database_url, tmp_path):
    happened, faults = chaos.run(database_url, tmp_path, kills=1)
    assert faults == dict.fromkeys(faults, 0)
    assert happened["decisions acknowledged"] > 100
