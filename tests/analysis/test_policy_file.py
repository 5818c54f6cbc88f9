import json

import numpy as np
import pytest

from vlearn import Policy, Study
from vlearn.errors import InvalidInput
from vlearn.learning.scaling import Scaling

STATE = {"z": {"lags": 1}, "place": {"levels": ["b", "a"]}, "a": {}}
POLICY = Policy.of(
    Study.parse({"name": "s", "actions": ["none", "send"], "state": STATE}),
    np.array([0.5, 0.5]),
    Scaling(*np.array([[-9.0, 9, 0, 1]] * 4).T),
    np.array([[0.0], [1], [0], [-2], [0.5]]),
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_policy_file_survives_sorted_keys_and_other_encodings(tmp_path, encoding):
    file = tmp_path / "policy.json"
    POLICY.save(file)
    file.write_text(json.dumps(json.loads(file.read_text()), sort_keys=True), encoding=encoding)
    [[_, send]] = Policy.load(file).probabilities({"z": [2], "place": ["a"], "a": [1]})
    assert send == pytest.approx(0.05 + 0.9 / (1 + np.exp(-(2 - 2 + 0.5))))


@pytest.mark.parametrize("content", [b"", b"[]", b"\xff\x00\xd8", b'{"features": [1], "study": 2}'])
def test_another_file_is_refused(tmp_path, content):
    (file := tmp_path / "policy.json").write_bytes(content)
    with pytest.raises(InvalidInput, match="not a policy file"):
        Policy.load(file)
