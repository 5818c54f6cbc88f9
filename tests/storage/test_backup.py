"""A backup of a live database restores to a sound one."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import count, takewhile
from pathlib import Path

import pytest
from typer.testing import CliRunner

from tests.harness.trials import create, refit, run_hours
from vlearn.cli.main import app
from vlearn.errors import InvalidInput
from vlearn.service.audit import audit
from vlearn.service.context import Service
from vlearn.service.patients import participation
from vlearn.storage.db.backup import back_up, restore
from vlearn.storage.paging import Window


def vlearn(url, *arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), env={"VLEARN_DATABASE_URL": url})
    assert result.exit_code == 0, result.exception
    return result.output


def history(service, patient="a"):
    return participation.history(service, "simple", patient, Window(limit=1000)).items


def test_a_backup_taken_under_load_restores_and_goes_on_as_the_original_did(
    request, service, database_url, tmp_path
):
    create(service)
    run_hours(service, range(14))
    refit(service)
    run_hours(service, [14])
    done = threading.Event()
    with ThreadPoolExecutor() as pool:
        load = pool.submit(run_hours, service, takewhile(lambda _: not done.is_set(), count(15)))
        try:
            if service.database.is_sqlite:
                file, restored_url = tmp_path / "backup.db", f"sqlite:///{tmp_path}/restored.db"
                assert "Backed up" in vlearn(database_url, "backup", file)
                assert "Restored" in vlearn(restored_url, "restore", file)
                assert file.stat().st_mode & 0o077 == 0
            else:
                postgres = request.getfixturevalue("postgres")
                restored_url = postgres.new_database()
                postgres.run("pg_dump", "--format=custom", "--file=backup.dump", database_url)
                options = ["--no-owner", "--single-transaction", f"--dbname={restored_url}"]
                postgres.run("pg_restore", *options, "backup.dump")
        finally:
            done.set()
        load.result()

    with closing(Service(restored_url)) as restored:
        kept = len(history(restored))
        assert kept >= 15
        assert history(restored)[:-1] == history(service)[: kept - 1]
        assert audit(restored, "simple").differences == []
        # The secret and the policies came along, so the same request gets the same draw.
        for one in (service, restored):
            run_hours(one, range(5000, 5010), ["new"])
        assert history(restored, "new") == history(service, "new")
        assert refit(restored).version == 2


def test_nothing_is_overwritten_and_no_bad_copy_is_left(tmp_path):
    url, file = f"sqlite:///{tmp_path}/vlearn.db", tmp_path / "backup.db"
    Service(url).close()
    assert back_up(file, url) == 0
    (tmp_path / "crashed.db-wal").touch()
    (tmp_path / "cut.db").write_bytes(file.read_bytes()[:-8192])
    (tmp_path / "empty.db").touch()
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    new = f"sqlite:///{tmp_path}/new.db"
    for action, path, where, words in [
        (back_up, "backup.db", url, "backup.db exists"),
        (back_up, "vlearn.db", url, "vlearn.db exists"),
        (back_up, "nowhere/b.db", url, "no folder"),
        (back_up, "b.db", new, "no database"),
        (back_up, "b.db", "postgresql:///unused", "pg_dump"),
        (restore, "backup.db", url, "stop the service"),
        (restore, "backup.db", f"sqlite:///{tmp_path}/crashed.db", "crashed.db-wal exists"),
        (restore, "absent.db", new, "no backup"),
        (restore, "cut.db", new, "cannot be copied"),
        (restore, "empty.db", new, "cannot be copied"),
    ]:
        with pytest.raises(InvalidInput, match=words):
            action(tmp_path / path, where)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_the_audit_leaves_a_backup_of_an_older_schema_as_it_is(tmp_path):
    old = Path(__file__).parents[1] / "fixtures" / "0001.sqlite"
    (copy := tmp_path / "backup.db").write_bytes(old.read_bytes())
    done = CliRunner().invoke(app, ["audit"], env={"VLEARN_DATABASE_URL": f"sqlite:///{copy}"})
    assert "eventful: clean." in done.output
    assert (copy.read_bytes(), [*tmp_path.iterdir()]) == (old.read_bytes(), [copy])
