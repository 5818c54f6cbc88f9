"""The manual names all that the product has, its links lead somewhere, and its examples run."""

import doctest
import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from pydantic import BaseModel

import vlearn
from tests.harness.postgres import free_port
from tests.harness.server import PATIENCE
from vlearn import Study
from vlearn.api.app import ROUTERS
from vlearn.study.spec.settings import Rule
from vlearn.study.spec.variables import StateVariable
from vlearn.tables.parsing.layout import derivation

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MANUAL = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)


def keys(model):
    for name, field in model.model_fields.items():
        yield name
        if isinstance(field.default, BaseModel):
            yield from keys(type(field.default))


def test_every_key_of_the_study_file_is_described():
    code = " ".join(re.findall(r"```.*?```|`[^`]+`", MANUAL, re.DOTALL))
    assert {*keys(Study), *keys(Rule), *keys(StateVariable)} <= set(re.findall(r"\w+", code))


def test_the_listed_routes_are_the_real_ones():
    real = {
        f"{method} {route.path_format}".replace("/v1/studies/{study}", "S").replace(
            "S/patients/{patient}", "P"
        )
        for router in ROUTERS
        for route in router.routes
        for method in route.methods
    }
    text = (ROOT / "docs" / "reference" / "routes.md").read_text(encoding="utf-8")
    assert set(re.findall(r"`((?:GET|POST|PUT|DELETE) \S+)`", text)) == real


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    text = page.read_text(encoding="utf-8")
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings
            ]


@pytest.mark.parametrize("file", sorted((ROOT / "examples").rglob("*.toml")), ids=lambda f: f.name)
def test_each_example_study_survives_being_stored(file):
    study = Study.load(file)
    stored = Study.model_validate_json(study.model_dump_json(exclude_none=True))
    assert stored == study and derivation(stored) == derivation(study)


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not on the PATH")
def test_the_examples_for_app_developers_run(sqlite_server):
    walking = Study.load(ROOT / "examples" / "walking.toml")
    study = sqlite_server.study(walking.model_dump(mode="json", exclude_none=True))
    url, token = sqlite_server.url, sqlite_server.token(study, "app")
    text = (ROOT / "docs" / "how-to" / "connect-an-app.md").read_text(encoding="utf-8")
    text = text.replace("walking", study.rpartition("/")[2])
    for language, code in re.findall(r"```(sh|python)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(code, {"url": url, "token": token})
        else:
            command = code.replace("curl", "curl --fail")
            environment = os.environ | {"URL": url, "TOKEN": token}
            subprocess.run(command, shell=True, env=environment, check=True)
    patients = sqlite_server.http.get(f"{study}/patients").json()["items"]
    assert [one["decisions"] for one in patients] == [2, 2]


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not on the PATH")
def test_the_tutorial_runs_as_written(tmp_path):
    text = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
    shutil.copy(ROOT / "examples" / "pilot.csv", tmp_path)
    script = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL))
    environment = {name: one for name, one in os.environ.items() if "VLEARN" not in name}
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = ["bash", "-ec", script.replace("8000", str(free_port()))]
    with (output := tmp_path / "output").open("w") as file:
        streams = {"stdout": file, "stderr": file}
        shell = subprocess.Popen(command, cwd=tmp_path, env=environment, process_group=0, **streams)
        try:
            status = shell.wait(PATIENCE)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
    assert status == 0, output.read_text()
    assert "29 patients give a power" in output.read_text()
    assert not re.search("warning|doubt", output.read_text(), re.IGNORECASE)
    assert re.search(r"place=work +−\d+ \(−\d+ to −", output.read_text())
    assert "starting probabilities" in (tmp_path / "results" / "summary.txt").read_text()
    (digest,) = re.findall(r"\b[0-9a-f]{16}\b", (tmp_path / "plan.md").read_text(encoding="utf-8"))
    assert digest in (tmp_path / "paper" / "analysis-by_place.csv").read_text(encoding="utf-8")
    assert (tmp_path / "paper" / "flow.pdf").read_bytes().startswith(b"%PDF")
    assert (tmp_path / "board.html").exists() and (tmp_path / "rehearsal.svg").exists()


@pytest.mark.parametrize("name", vlearn.__all__)
def test_each_public_name_is_listed_and_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert name in (ROOT / "docs" / "reference" / "python.md").read_text(encoding="utf-8")
    public = getattr(vlearn, name)
    assert ">>>" in public.__doc__
    if not isinstance(public, type):
        assert all(part in public.__doc__ for part in ("Args:", "Returns:", "Raises:"))
    for example in doctest.DocTestFinder().find(public, globs={}):
        assert not doctest.DocTestRunner().run(example).failed
