"""No one row, patient or phone decides what everyone is offered."""

from dataclasses import replace

import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests.analysis.logs import simple_log, simple_study
from vlearn.analysis.fitting.refit import refit
from vlearn.analysis.policies.serving import serve
from vlearn.study import unroll
from vlearn.tables import read_log

STUDY = simple_study(discount=0.9, state={"x": {"min": -1e6, "max": 1e6}})
LOG = read_log(STUDY, simple_log(20, 20))
THEIRS = LOG.patient == 0


def offered(log):
    """To the other patients, in their logged states."""
    candidate, chain = refit(STUDY, log, None), unroll(STUDY, LOG)
    personal = [candidate.version.personal.get(LOG.patients[one]) for one in LOG.patient]
    served = serve(STUDY, candidate.version.policy, chain.inputs, chain.allowed, personal)
    return candidate, served.probabilities[~THEIRS, 1]


BEFORE = offered(LOG)[1]
SIZES = st.sampled_from([0, 1, -1, 3, -3, 8, -8, 100, 65535, -1e6])


@settings(max_examples=40)
@given(
    rows=st.sampled_from([1, 3, 20]),
    state=st.tuples(SIZES, SIZES),
    utility=st.tuples(SIZES, SIZES, SIZES),
    probability=st.sampled_from([0.5, 0.5, 0.05, 1e-4, 0.999]),
)
@example(rows=1, state=(1, 0), utility=(2147483647, 0, 0), probability=0.5)
@example(rows=1, state=(1, 0), utility=(0, 0, 1), probability=1e-4)
@example(rows=20, state=(1, 0), utility=(0, 0, -3), probability=0.05)
def test_the_others_move_little_or_the_patient_is_named(rows, state, utility, probability):
    sent = THEIRS & (LOG.time < rows)
    x, sign = np.clip(state[0] * LOG.state["x"] + state[1], -1e6, 1e6), 2 * LOG.action - 1
    outcome = utility[0] + utility[1] * sign + utility[2] * sign * np.sign(x)
    candidate, after = offered(
        replace(
            LOG,
            state={"x": np.where(sent, x, LOG.state["x"])},
            outcome={"utility": np.where(sent, outcome, LOG.outcome["utility"])},
            probability=np.where(sent, probability, LOG.probability),
        )
    )
    moved = np.abs(after - BEFORE).mean()
    assert set(candidate.flagged) <= {LOG.patients[0]}
    assert moved < 0.06 or candidate.flagged
    if rows == 1:
        assert moved < 0.06 and candidate.promote
    if abs(outcome[sent]).max() > 1000:
        assert candidate.flagged
