"""Files over real HTTP."""

import io
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest

import vlearn
from tests.harness.server import bearer
from tests.harness.trials import hour
from tests.tables.forms import workbook
from tests.tables.samples import STUDY, to_csv, trial, with_cell

ROWS = trial()


@pytest.fixture
def study(sqlite_server):
    return sqlite_server.study(STUDY.model_dump(mode="json", exclude_none=True))


@pytest.fixture
def send(sqlite_server, study):
    return lambda content, query="", **more: sqlite_server.http.post(
        f"{study}/imports{query}", content=content, **more
    )


def test_import_and_export(sqlite_server, study, send):
    replies = [send(workbook(ROWS), query) for query in ("?dry_run=true", "", "")]
    assert [(one.status_code, one.json()["added"]) for one in replies] == [
        (200, 48),
        (201, 48),
        (200, 0),
    ]
    export = sqlite_server.http.get(f"{study}/export.csv")
    assert export.headers["content-type"].startswith("text/csv")
    assert len(export.text.splitlines()) == 49
    assert send(export.content).json()["unchanged"] == 48
    assert "glucose,number" in sqlite_server.http.get(f"{study}/dictionary.csv").text


def test_progress_ends_in_the_result_or_the_problem(send):
    def lines(rows):
        return list(map(json.loads, send(to_csv(rows), "?progress=true").text.splitlines()))

    assert "row 5" in lines(with_cell(ROWS, 5, steps="many"))[-1]["problem"]["detail"]
    first, *_, last = lines(ROWS)
    assert "stage" in first["progress"] and last["result"]["added"] == 48


def test_refusals(sqlite_server, study, send):
    http, content = sqlite_server.http, to_csv(ROWS)
    for reply, status, words in [
        (send(b""), 422, "empty"),
        (send(to_csv(with_cell(ROWS, 5, probability="7"))), 422, "row 5"),
        (send(content, "?dryrun=true"), 422, "dry_run"),
        (send(None, files={"file": content.encode()}), 422, "--data-binary"),
        (http.post("/v1/studies/absent/imports", content=content), 404, "no study"),
        (http.get("/v1/studies/absent/export.csv"), 404, "no study"),
        (http.get(f"{study}/export.csv?form=sas"), 422, "mrt"),
    ]:
        assert (reply.status_code, words in reply.json()["detail"]) == (status, True), reply.text
    clinician = bearer(sqlite_server.token(study, "clinician"))
    assert send(content, headers=clinician).status_code == 403
    assert http.get(f"{study}/export.csv", headers=clinician).status_code == 403
    assert len(http.get(f"{study}/export.csv").text.splitlines()) == 1


def test_decisions_are_answered_during_an_import(server):
    study = server.study(STUDY.model_dump(mode="json", exclude_none=True))
    rows = [row | {"patient": f"{row['patient']}-{copy}"} for copy in range(320) for row in ROWS]
    content, statuses = to_csv(rows).encode(), []
    assert len(content) > 1 << 20  # more than any other request may carry
    with ThreadPoolExecutor() as pool:
        importing = pool.submit(server.http.post, f"{study}/imports", content=content)
        while not importing.done():
            body = {"key": str(len(statuses)), "state": {"steps": 1, "glucose": 9, "place": "home"}}
            reply = server.http.post(f"{study}/patients/live/decisions", json=body)
            statuses.append(reply.status_code)
    assert importing.result().json()["added"] == len(rows)
    assert set(statuses) == {201}


def test_heartsteps_is_fitted_alike_from_its_file_and_in_the_service(shared, server):
    path = shared / "heartsteps/HS1_cleaned.csv"
    settings = vlearn.Study.load("examples/heartsteps.toml")
    assert 0.10 < vlearn.evaluate(settings, path, "send", against="none").estimate < 0.115
    policy = vlearn.fit(settings, path).policy

    manual = settings.amended({"learning": {"automatic": False}})
    study = server.study(manual.model_dump(mode="json", exclude_none=True))
    assert server.http.post(f"{study}/imports", content=path.read_bytes()).json()["added"] == 7540
    assert server.refit(study)["promotion"] == "active"
    for day, steps in [(0, 0.5), (20, 7.0), (41, 3.0)]:
        body = {"at": hour(day), "state": {"day": day, "steps_before": steps}}
        reply = server.http.post(f"{study}/patients/new/decisions", json=body).json()
        expected = policy.probabilities({"day": [day], "steps_before": [steps]})[0]
        assert list(reply["probabilities"].values()) == pytest.approx(expected, abs=1e-12)
        assert reply["policy"]["universal"] == 1
    assert server.http.post(f"{study}/patients/1/decisions", json=body).status_code == 201

    # Weighted and centred least squares on the export gives the effect that the trial published.
    export = server.http.get(f"{study}/export.csv?form=mrt").content
    rows = pl.read_csv(io.BytesIO(export), infer_schema_length=None).filter(available=1)
    centred = rows["treatment"] - rows["treatment_probability"]
    design = np.column_stack([np.ones(len(rows)), rows["steps_before"], centred])
    assert np.linalg.lstsq(design, rows["utility"])[0][2] == pytest.approx(0.131, abs=5e-4)
