"""Files that the releases wrote, from the databases in tests/fixtures. Never edit them."""

import json
from pathlib import Path

import numpy as np
import pytest

import vlearn

FIRST = Path(__file__).parent
SECOND = FIRST / "2"


@pytest.mark.parametrize(("folder", "kind"), [(FIRST, ""), (SECOND, ""), (SECOND, "bent-")])
def test_a_policy_file_gives_the_same_probabilities_also_when_saved_again(folder, kind, tmp_path):
    expected = json.loads((folder / f"{kind}probabilities.json").read_text())
    policy = vlearn.Policy.load(folder / f"{kind}policy.json")
    policy.save(tmp_path / "again.json")
    for one in (policy, vlearn.Policy.load(tmp_path / "again.json")):
        found = one.probabilities(expected["states"])
        np.testing.assert_allclose(found, expected["probabilities"], rtol=0, atol=1e-14)


@pytest.mark.parametrize("folder", [FIRST, SECOND])
def test_an_export_and_the_summary_of_its_fit_still_load(folder):
    policy = vlearn.Policy.load(folder / "policy.json")
    released = vlearn.Summary.model_validate_json((folder / "summary.json").read_text())
    assert "eventful" in str(released)
    rows = vlearn.fit(policy.study, folder / "export.csv").summary.rows
    assert (rows.total, rows.actions) == (released.rows.total, released.rows.actions)
    assert (rows.used, rows.left_out) == (released.rows.used, released.rows.left_out)
    assert np.isfinite(vlearn.evaluate(policy.study, folder / "export.csv", policy).estimate)
