"""VLEARN_DATABASE_URL is read as psql reads it, and no secret is shown."""

from contextlib import closing

import pytest

from tests.harness.postgres import free_port
from vlearn.errors import VlearnError
from vlearn.service.context import Service
from vlearn.storage.db.address import describe, parse_url


@pytest.mark.parametrize(
    ("url", "settings"),
    [
        ("postgresql://u@h/d?password=hunter2&connect_timeout=42", {"connect_timeout": "42"}),
        ("postgres://u:hunter2@h1:1,h2:2/d", {"host": "h1,h2", "port": "1,2"}),
        ("postgresql://u:hunter2@%2Frun%2Fpostgresql/d", {"host": "/run/postgresql"}),
        ("host=/run/postgresql dbname=d password=hunter2", {"host": "/run/postgresql"}),
    ],
)
def test_every_form_is_read(url, settings):
    parsed = parse_url(url)
    assert settings.items() <= parsed.query.items()
    assert parsed.password == "hunter2"
    assert "hunter2" not in describe(parsed) + str(parsed)


def test_the_second_host_is_tried_and_a_failure_shows_no_password(postgres):
    url, dead = f"{postgres.new_database()}?password=hunter2", f"127.0.0.1:{free_port()}"
    with closing(Service(url.replace("@", f"@{dead},"))):
        pass
    with pytest.raises(VlearnError) as failure:
        Service(url.replace(f"127.0.0.1:{postgres.port}", dead))
    assert "hunter2" not in str(failure.value)
