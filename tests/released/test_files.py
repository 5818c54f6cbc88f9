"""Files that the release wrote, from the database tests/fixtures/0001.sqlite. Never edit them."""

import json
from pathlib import Path

import numpy as np

import vlearn

HERE = Path(__file__).parent
EXPECTED = json.loads((HERE / "probabilities.json").read_text())


def test_a_policy_file_gives_the_same_probabilities_also_when_saved_again(tmp_path):
    policy = vlearn.Policy.load(HERE / "policy.json")
    policy.save(tmp_path / "again.json")
    for one in (policy, vlearn.Policy.load(tmp_path / "again.json")):
        found = one.probabilities(EXPECTED["states"])
        np.testing.assert_allclose(found, EXPECTED["probabilities"], rtol=0, atol=1e-14)


def test_an_export_and_the_summary_of_its_fit_still_load():
    policy = vlearn.Policy.load(HERE / "policy.json")
    released = vlearn.Summary.model_validate_json((HERE / "summary.json").read_text())
    assert "eventful" in str(released)
    rows = vlearn.fit(policy.study, HERE / "export.csv").summary.rows
    assert (rows.total, rows.actions) == (released.rows.total, released.rows.actions)
    assert (rows.used, rows.left_out) == (released.rows.used, released.rows.left_out)
    assert np.isfinite(vlearn.evaluate(policy.study, HERE / "export.csv", policy).estimate)
