"""The diabetes example: its hourly rows, and its one command."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import vlearn

EXAMPLE = Path(__file__).parents[2] / "examples" / "diabetes"
to_hours = runpy.run_path(str(EXAMPLE / "hourly.py"))["to_hours"]

STREAMS = {
    "Glucose": """\ufeffbg_ts,value
03/02/2024 09:40,6
03/02/2024 08:10,5
03/02/2024 08:40,5
03/02/2024 09:10,8
03/02/2024 09:20,0.1
03/02/2024 10:10,9
04/02/2024 09:10,9""",
    "Bolus": """bolus_ts,bolus_dose
03/02/2024 08:30,0
03/02/2024 09:50,
03/02/2023 09:00,4""",
    "Nutrition": """meal_ts,carbs_g
03/02/2024 08:00,30
03/02/2024 08:59,12
04/02/2024,50""",
    "Activity": """activity_ts,activity_type,step_count
03/02/2024 08:00,SEDENTARY,0
03/02/2024 09:00,WALKING,100
03/02/2024 09:00,WALKING,700
03/02/2024 09:00,RUNNING,400""",
}


def test_streams_become_hours_and_each_discarded_row_is_counted(tmp_path):
    for name, text in STREAMS.items():
        (tmp_path / f"UoM{name}0042.csv").write_text(text, encoding="utf-8", newline="\r\n")
    hours, ledger = to_hours(tmp_path)
    (row,) = hours.to_dicts()
    assert row.pop("time").isoformat() == "2024-02-03T09:00:00+00:00"
    assert row == {
        **{"patient": "0042", "glucose": 126.1, "steps": 1100, "carbs": 0, "bolus_minute": 50},
        **{"insulin": True, "food": False, "activity": True},
        **{"glucose_before": 90.1, "steps_before": 0, "carbs_before": 42},
    }
    kept = re.findall(r"(\d+) of (\d+) kept", str(ledger))
    assert kept == [("5", "7"), ("1", "3"), ("2", "3"), ("3", "4"), ("1", "24")]


def test_a_folder_without_the_streams_is_refused(tmp_path):
    with pytest.raises(vlearn.VlearnError, match="no UoMGlucose"):
        to_hours(tmp_path)


def test_the_case_study_runs_and_gives_no_insulin_at_low_glucose(shared, tmp_path):
    command = [EXAMPLE / "run.py", shared / "t1d-uom", "--out", tmp_path, "--discounts", "0.8"]
    subprocess.run([sys.executable, *command], check=True, capture_output=True)
    low = {
        "glucose": [45, 62, 80],
        "glucose_lag1": [300, 80, 60],
        "steps": [0] * 3,
        "carbs": [80] * 3,
    }
    for name in ("insulin", "combined"):
        policy = vlearn.Policy.load(tmp_path / f"{name}-0.8.json")
        assert not policy.probabilities(low)[:, policy.study.covered_by("insulin")].any()
        assert "no unmeasured confounding" in " ".join(
            (tmp_path / f"{name}-0.8.txt").read_text().split()
        )
