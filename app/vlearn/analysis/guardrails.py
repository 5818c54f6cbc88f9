"""Whether treating raises a harm, by a bound that may be looked at every day.

With T = 1 for any action but the first, and q its probability, Σ (T − q)·Y is a martingale unless
treating changes Y. Divided by Σ q(1 − q), it estimates what one treatment adds to Y.
"""

from dataclasses import dataclass

import numpy as np

from vlearn.arrays import Floats
from vlearn.inference.sequences import one_sided
from vlearn.inference.wald import LEVEL
from vlearn.reporting import words
from vlearn.study import Log, Study, resolve
from vlearn.study.data.analysed import Analysed, Regression, analysed
from vlearn.study.data.roster import Roster, roster_of
from vlearn.study.data.runs import changes, latest
from vlearn.study.protocol.zones import SECONDS_PER_DAY
from vlearn.study.spec.analysis.effects import WITHDRAWN, AnalysisPlan
from vlearn.study.spec.guardrails import Guardrail
from vlearn.study.spec.section import seconds

ONSET = 8  # events, or decisions in effect; see `sequences`


@dataclass(frozen=True)
class Evidence:
    """Sums over decisions, with v = q(1 − q)·Y². Each may be an array, with an entry a day."""

    score: Floats  # Σ (T − q)·Y
    observed: Floats  # Σ (T − q)²·Y²
    expected: Floats  # Σ v
    squares: Floats  # Σ v²
    information: Floats  # Σ q(1 − q)

    def lower_bound(self, study: Study) -> Floats:
        """On what one treatment adds. All guardrails share a 5% chance of a false breach."""
        count = self.expected**2 / np.maximum(self.squares, 1e-300)
        errors = one_sided(count, ONSET, LEVEL / len(study.guardrails))
        margin = errors * np.sqrt(np.maximum(self.observed, self.expected))
        return np.asarray((self.score - margin) / np.maximum(self.information, 1e-300))


def evidence(
    log: Log, study: Study, name: str, roster: Roster, since: float, now: float
) -> Evidence:
    """From the decisions after `since`, as far as their outcomes are known `now`."""
    known_at, terms = _terms(study, name, log, roster)
    return Evidence(*terms[:, (log.time > since) & ((known_at <= now) | log.indexed)].sum(axis=1))


def breach(study: Study, name: str, found: Evidence) -> str | None:
    """In words, if there is one."""
    if (bound := float(found.lower_bound(study))) <= 0:
        return None
    estimate = words.number(float(found.score / found.information))
    return (
        f"The guardrail {name} is breached: one treatment raises {harm(study.guardrails[name])} "
        f"by about {estimate}, and by at least {words.number(bound)}."
    )


def harm(guardrail: Guardrail) -> str:
    within = f" within {words.duration(guardrail.within)}" if guardrail.within else ""
    leaving = guardrail.outcome.strip() == WITHDRAWN
    return ("the chance of withdrawing" if leaving else guardrail.outcome) + within


def first_breach(study: Study, name: str, log: Log) -> int | None:
    """The day of a finished trial, from 1, after which a daily check would have found a breach."""
    known_at, terms = _terms(study, name, log, roster_of(study, log))
    day = ((known_at - log.time.min()) // SECONDS_PER_DAY).astype(np.int64)
    days = int((log.time.max() - log.time.min()) // SECONDS_PER_DAY) + 1
    daily = Evidence(*(np.bincount(day, one)[:days].cumsum(dtype=float) for one in terms))
    breached = np.flatnonzero(daily.lower_bound(study) > 0)
    return int(breached[0]) + 1 if len(breached) else None


def _terms(study: Study, name: str, log: Log, roster: Roster) -> tuple[Floats, Floats]:
    """When each row's outcome was known, and its part in each of the sums [sums, rows]."""
    guardrail = study.guardrails[name]
    leaving = guardrail.outcome.strip() == WITHDRAWN
    plan = AnalysisPlan(outcome=guardrail.outcome, within=guardrail.within, controls=())
    found = analysed(Regression(study, plan), log, resolve(study, log, doses=False), roster)
    if leaving:
        outcome = np.nan_to_num(found.outcome)
        known_at = np.where(outcome > 0, roster.end[roster.places(log)], log.time)
    else:
        within = seconds(guardrail.within) if guardrail.within else 0.0
        outcome, known_at = _excess(log, found.outcome, within), log.time + within
    centred, variance, information = np.where(found.drawn, _centred(log, found), 0)
    outcome = outcome.clip(-1e60, 1e60)
    score, expected = centred * outcome, variance * outcome**2
    return known_at, np.array([score, score**2, expected, expected**2, information])


def _centred(log: Log, found: Analysed) -> Floats:
    """[3, rows]: T − q, its variance, and the weight that it gives to an effect."""
    treated, choices = log.action > 0, found.offered.sum(axis=1).clip(2)
    of_all = np.nan if log.probabilities is None else 1 - log.probabilities[:, 0]
    q = np.where(choices == 2, np.where(treated, found.probability, 1 - found.probability), of_all)
    # Where only the probability of the action taken is known, q is not. Inverse weights stand in.
    weight = (choices - 1) / choices**2
    inverse = weight * np.where(treated, 1 / (choices - 1), -1) / found.probability.clip(1e-12)
    known = [treated - q, q * (1 - q), q * (1 - q)]
    return np.where(np.isnan(q), [inverse, weight, weight], known)


def _excess(log: Log, outcome: Floats, within: float) -> Floats:
    """The sum of the outcomes in each decision's window, each less the patient's earlier mean.

    That mean is known before the draw, so it removes noise and adds no bias.
    """
    known = ~np.isnan(outcome)
    totals = np.vstack([np.zeros(2), np.c_[np.nan_to_num(outcome), known].cumsum(axis=0)])
    earlier = totals[:-1] - totals[latest(changes(log.patient))]
    overall = totals[-1, 0] / max(totals[-1, 1], 1)
    usual = (earlier[:, 0] + overall) / (earlier[:, 1] + 1)
    ends = np.arange(len(log)) + 1
    edges = np.flatnonzero(np.append(changes(log.patient) | changes(log.indexed), True))
    for rows in map(slice, edges[:-1], edges[1:]) if within else ():
        if not log.indexed[rows.start]:
            ends[rows] = rows.start + np.searchsorted(log.time[rows], log.time[rows] + within)
    window = totals[ends] - totals[:-1]
    return np.asarray(window[:, 0] - usual * window[:, 1])
