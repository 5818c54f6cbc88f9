"""An export marks the rows that the analysis counts, and is read back whole."""

import io

import numpy as np
import polars as pl
import pytest

import vlearn
from tests.harness.trials import create
from tests.tables.samples import contents
from vlearn.service import oversight
from vlearn.service.access import COMMAND_LINE
from vlearn.service.transfer import export_csv, import_file
from vlearn.tables import read_log

SETTINGS = {
    "state": {"x": {"missing": "last", "lags": 1}, "id": {}},
    "baseline": {"age": {}},
    "derived": {"total": {"sum": "outcome.mood"}},
    "outcome": {"mood": {}, "utility": {}},
    "arms": {"usual": {"policy": "none"}, "app": {"policy": "start"}},
    "effects": {"outcome": "mood", "controls": ["x"]},
    "columns": {"zone": "zone", "treatment_probability": 0.4},
}


@pytest.mark.parametrize("form", ["full", "mrt"])
def test_both_exports_give_the_analysis_of_the_study(service, tmp_path, form):
    study, rng, row = create(service, **SETTINGS), np.random.default_rng(0), np.arange(160)
    patient, available = row // 10, row % 7 > 0
    x, other, mood, utility = rng.normal(size=(4, 160))
    data = {
        "patient": patient,
        "time": np.datetime64("2025-03-05T08", "us") + row % 10 * np.timedelta64(1, "D"),
        "zone": np.where(patient % 3, "America/New_York", "Asia/Tokyo"),
        "arm": np.where(patient % 4, "app", "usual"),
        "age": 20 + patient,
        "x": np.where(row % 10 == 4, np.nan, x),
        "id": np.where(row % 10 == 6, np.nan, other),
        "available": available,
        "action": (rng.random(160) < 0.4) * available * (patient % 4 > 0),
        "mood": np.where(row % 9, mood, np.nan),
        "utility": np.where(row % 2, utility, np.nan),
    }
    import_file(service, COMMAND_LINE, "simple", data)
    text = b"".join(export_csv(service, COMMAND_LINE, "simple", form))
    (file := tmp_path / "export.csv").write_bytes(text)
    log, sent = read_log(study, file), read_log(study, data)
    assert contents(log) == contents(sent) and (log.arm == sent.arm).all()
    assert (np.take(log.zones, log.zone) == np.take(sent.zones, sent.zone)).all()
    assert import_file(service, COMMAND_LINE, "simple", file).unchanged == 160
    expected = oversight.effects(service, COMMAND_LINE, "simple")
    assert vlearn.effects(study, file).effects == expected.effects
    if form == "mrt":
        marked = pl.read_csv(io.BytesIO(text)).filter(available=1)
        assert len(marked) == expected.tests[0].rows
        assert marked["outcome"].equals(marked["mood"]) and marked["utility"].null_count() > 0
