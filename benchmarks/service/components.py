"""The CPU time of a decision in a study of one component, and in studies of three.

python -m benchmarks.service.components
"""

import tempfile
import time
from contextlib import closing
from datetime import UTC, datetime, timedelta
from statistics import median

import vlearn
from vlearn.messages import DecisionRequest
from vlearn.service import studies
from vlearn.service.access import COMMAND_LINE
from vlearn.service.context import Service
from vlearn.service.decisions.decide import Ask, decide

START, BATCH = datetime(2026, 1, 1, tzinfo=UTC), 16
ONE = {"actions": ["none", "send"], "state": {"x": {}}}
THREE = ONE | {"components": {name: {"discount": 0.9} for name in "abc"}}
BURDEN = {"burden": {"min_gap": "1h", "max_per_day": 4}}
STUDIES = {"one": ONE, "three": THREE, "one-burden": ONE | BURDEN, "three-burden": THREE | BURDEN}


def main():
    spent = {name: [] for name in STUDIES}
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(Service(f"sqlite:///{folder}/vlearn.db")) as service,
    ):
        for name, settings in STUDIES.items():
            studies.create(service, COMMAND_LINE, vlearn.Study.parse(settings | {"name": name}))
        for step in range(150):
            for name, settings in STUDIES.items():
                request = DecisionRequest(
                    at=START + timedelta(hours=4 * step),
                    state={"x": step},
                    component="abc"[step % 3] if "components" in settings else None,
                )
                asks = [Ask(COMMAND_LINE, str(patient), request) for patient in range(BATCH)]
                began = time.process_time()
                assert all(answer.new for answer in decide(service, name, asks))
                spent[name].append((time.process_time() - began) / BATCH)
    for name, times in spent.items():
        print(f"{name}: {1e6 * median(times):.0f} µs a decision")


if __name__ == "__main__":
    main()
