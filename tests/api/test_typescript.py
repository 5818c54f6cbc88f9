"""A client that openapi-typescript generates compiles under `tsc --strict`, and works."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.harness.server import ADMIN, bearer

TOOLS = Path(__file__).with_name("typescript")
STUDY = {
    "name": "typed",
    "actions": ["none", "prompt"],
    "state": {
        "steps": {"min": 0},
        "place": {"levels": ["home", "work"]},
        "weekend": {"min": 0, "max": 1, "missing": 0},
    },
    "randomization": {"start": {"none": 0.7, "prompt": 0.3}},
}


@pytest.fixture
def node(tmp_path):
    """Runs node in a folder that has the app and its tools."""
    if not shutil.which("npm"):
        pytest.skip("npm is not on the PATH")
    if not (TOOLS / "node_modules").is_dir():
        install = ["npm", "install", "--no-package-lock", "--ignore-scripts", "--no-audit"]
        subprocess.run(install, cwd=TOOLS, check=True, timeout=300)
    (tmp_path / "node_modules").symlink_to(TOOLS / "node_modules")
    for name in ("app.ts", "package.json"):
        shutil.copy(TOOLS / name, tmp_path)

    def run(*arguments):
        done = subprocess.run(["node", *arguments], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


def test_a_generated_client_decides_and_a_misspelt_state_does_not_compile(
    sqlite_server, node, tmp_path
):
    http, url = sqlite_server.http, sqlite_server.url
    http.post("/v1/studies", json=STUDY).raise_for_status()
    token = sqlite_server.token("/v1/studies/typed", "patient", patient="p17")
    for name, reply in {
        "service": http.get("/openapi.json"),
        "study": http.get("/v1/studies/typed/openapi.json", headers=bearer(token)),
    }.items():
        (tmp_path / f"{name}.json").write_bytes(reply.content)
        node("node_modules/.bin/openapi-typescript", f"{name}.json", "-o", f"{name}.d.ts")
    options = ["--strict", "--skipLibCheck", "--module", "nodenext", "--target", "es2022"]
    node("node_modules/.bin/tsc", *options, "app.ts")
    calls = f"[await app.decide('{url}', '{token}'), await app.administer('{url}', '{ADMIN}')]"
    script = f"const app = await import('./app.js'); console.log(JSON.stringify({calls}))"
    decided, floor = json.loads(node("--input-type=module", "--eval", script))

    [row] = http.get("/v1/studies/typed/patients/p17/decisions").json()["items"]
    assert decided == {
        "action": row["action"],
        "chance": pytest.approx(STUDY["randomization"]["start"][row["action"]]),
        "outcome": {"utility": 1.5},
        "code": "key_reused",
    }
    assert floor == 0.1
    assert http.get("/v1/studies/made/patients/p17").json()["decisions"] == 1
