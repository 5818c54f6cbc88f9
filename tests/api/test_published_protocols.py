"""The example protocols over HTTP: three time zones, staggered entry, and a clock change."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest

import vlearn
from tests.harness.server import ADMIN
from vlearn.simulation.cohort import Cohort
from vlearn.simulation.custom.choice import choose_world
from vlearn.simulation.phones import Phones
from vlearn.simulation.plan import Plan

EXAMPLES = Path(__file__).parents[2] / "examples"
MANUAL = {"learning": {"automatic": False}}


@pytest.mark.parametrize(
    ("name", "world", "decisions", "hours"),
    [("oralytics", "Brushers", 30, 2), ("heartsteps2", "Walkers", 50, 5)],
)
def test_a_protocol_runs_audits_clean_and_survives_export(
    server, tmp_path, name, world, decisions, hours
):
    make, study = choose_world(f"{EXAMPLES / name}.py:{world}", EXAMPLES / f"{name}.toml")
    definition = study.amended(MANUAL).model_dump(mode="json", exclude_none=True)
    path, checked = server.study(definition), make()
    # America's clocks go forward on 10 March.
    shape = {"patients": 9, "decisions": decisions, "stagger": 6, "first_day": "2024-03-04"}
    cohort = Cohort(
        checked, Plan.of(study, checked.world, **shape), *np.random.default_rng(0).spawn(2)
    )
    with vlearn.Client(server.url, ADMIN) as client:
        phones = Phones(client, cohort, path.rpartition("/")[2])
        while not cohort.is_over:
            phones.step()
            if cohort.step == decisions - 10:
                version = server.refit(path)["version"]
                server.http.post(f"{path}/policies/{version}/activate").raise_for_status()
    report = server.audit(phones.study)
    assert (report.derived, report.differences) == (9 * decisions, [])

    (file := tmp_path / "export.csv").write_bytes(server.http.get(f"{path}/export.csv").content)
    rows = pl.read_csv(file, infer_schema_length=None)
    assert (rows["patient.zone"].n_unique(), rows["time.local"].str.slice(11).n_unique()) == (
        3,
        hours,
    )
    assert {"-08:00", "-07:00"} <= set(rows["time"].str.slice(-6))
    chances = rows.filter("available")[f"probability.{study.actions[1]}"]
    assert chances.min() >= 0.2 - 1e-12 and chances.max() <= 0.8 + 1e-12
    assert rows["policy.version"].max() == version

    copy = server.study(definition)
    server.http.post(f"{copy}/imports", content=file.read_bytes()).raise_for_status()
    policies = [
        server.http.get(f"{one}/policies/{server.refit(one)['version']}/policy.json").json()
        for one in (path, copy)
    ]
    assert policies[0]["coefficients"] == policies[1]["coefficients"]
    from_file = vlearn.fit(study, file).policy
    np.testing.assert_allclose(from_file.coefficients, policies[0]["coefficients"], atol=1e-9)
