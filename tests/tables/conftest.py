import pytest

from tests.tables.samples import STUDY, to_csv
from vlearn.tables import read_log


@pytest.fixture
def save(tmp_path):
    """Write rows, text or bytes to a file whose name says nothing of its kind."""

    def write(content):
        content = to_csv(content) if isinstance(content, list) else content
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read(save):
    """The log of some content, under these settings of [columns]."""
    return lambda content, study=STUDY, **columns: read_log(
        study.amended({"columns": columns}), save(content)
    )
