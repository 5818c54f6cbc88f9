"""The examples with components, over HTTP, on the pages, and back through their exports."""

from contextlib import closing
from pathlib import Path

import pytest

import vlearn
from tests.harness.server import ADMIN, Server
from tests.web.visits import Visitor, assert_sound, crawl
from vlearn.service.context import Service
from vlearn.simulation.cohort import Cohort
from vlearn.simulation.custom.choice import choose_world
from vlearn.simulation.phones import Phones
from vlearn.simulation.plan import Plan
from vlearn.simulation.trial import Streams
from vlearn.tables import read_log

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize(
    ("file", "world", "interval"),
    [
        ("heartsteps2-both.toml", "heartsteps2_both.py:Sitters", "1h"),
        ("intern-health.toml", "intern_health.py:Interns", "1d"),
    ],
)
def test_an_example_runs_and_audits_clean(file, world, interval, database_url, tmp_path):
    make, study = choose_world(str(EXAMPLES / world), EXAMPLES / file)
    plan, streams = Plan(patients=6, decisions=30, interval=interval), Streams.of(0)
    with (
        Server(database_url, tmp_path, "--no-worker") as server,
        vlearn.Client(server.url, ADMIN) as client,
        closing(Service(database_url, ADMIN)) as service,
    ):
        client.create_study(study)
        phones = Phones(client, Cohort(make(), plan, streams.nature, streams.rota), study.name)
        while not phones.cohort.is_over:
            phones.step()
        audit, rows = server.audit(study.name), 0
        assert audit.differences == []
        for name, own in study.each.items():
            path = f"/v1/studies/{study.name}/export.csv"
            reply = Visitor(service).request(
                "GET", f"{path}?component={name}", headers={"Authorization": f"Bearer {ADMIN}"}
            )
            (tmp_path / "export.csv").write_bytes(reply.raise_for_status().content)
            rows += len(read_log(own, tmp_path / "export.csv").action)
        assert rows == audit.derived > 180

    with closing(Service(database_url, ADMIN)) as service:
        pages = crawl(Visitor(service, ADMIN), f"/studies/{study.name}", most_patients=1)
    for page in pages.values():
        assert_sound(page)
    for own in study.each.values():
        assert f"/studies/{own.name}/what-if" in pages
