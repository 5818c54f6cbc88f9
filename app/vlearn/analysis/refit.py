"""One batch of a running trial: new policies, and whether they should serve."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from vlearn.analysis.fit import learn_from, summarize
from vlearn.analysis.personalize import Version as Version
from vlearn.analysis.personalize import personalize
from vlearn.analysis.policy import Policy
from vlearn.analysis.promotion import judge, stamped
from vlearn.analysis.sample import Sample
from vlearn.analysis.summary import Summary
from vlearn.analysis.valuing import Valuer, cross_fitted
from vlearn.errors import NotEnoughData
from vlearn.study import Log, Study
from vlearn.study.history import changes, latest


@dataclass(frozen=True)
class Candidate:
    """A new version, and the verdict on it."""

    version: Version
    summary: Summary  # of the universal policy
    promote: bool
    reason: str
    flagged: Mapping[str, str] = field(default_factory=dict)  # why, by the patient's name


def is_due(study: Study, decisions: int, patients: int, first: bool) -> bool:
    """Whether enough new decisions have come in, divided by the patients who made them."""
    wanted = study.learning.first_fit_after if first else study.learning.refit_every
    return decisions >= wanted * max(patients, 1)


def refit(study: Study, log: Log, serving: Version | None) -> Candidate:
    """Fit the universal and the personal policies. Raises NotEnoughData.

    `serving` gives each patient's k, the policies of those with no new data, and the policy to
    compare with. A patient who is left out of the log leaves no trace.
    """
    sample = Sample.of(study, log)
    if study.learning.personalize and study.learning.personal == "own":
        candidate = _first_universal(sample)
    else:
        candidate = _universal(sample, serving.policy if serving else None)
    if not study.learning.personalize:
        return candidate
    policy = candidate.version.policy
    personal = personalize(sample, policy, serving)
    return replace(candidate, version=Version(policy, personal))


def _universal(sample: Sample, serving: Policy | None) -> Candidate:
    learned = learn_from(sample)
    valuer, held_out = Valuer(sample), cross_fitted(sample)
    summary = summarize(valuer, learned, held_out, serving)
    version = Version(stamped(learned.policy, sample.chain.log), {})
    return Candidate(version, summary, *judge(valuer, held_out, summary, serving))


def _first_universal(sample: Sample) -> Candidate:
    """The paper's first fit, to each patient's opening decisions; to more if those fall short.

    It is made anew and not carried over, so that it too forgets an excluded patient. Being the
    first, it is judged against the starting probabilities.
    """
    study, log = sample.study, sample.chain.log
    turn = np.arange(len(log)) - latest(changes(log.patient))
    opening = study.learning.first_fit_after
    while (later := turn >= opening).any():
        reason = 'later than the first fit, which learning.personal = "own" keeps'
        head = replace(
            log,
            withdrawn=log.withdrawn & ~np.isin(log.patient, log.patient[later]),
            left_out={**log.left_out, reason: int(later.sum())},
        ).take(~later)
        with suppress(NotEnoughData):
            candidate = _universal(Sample.of(study, head), None)
            if candidate.promote:
                return candidate
        opening *= 2
    return _universal(sample, None)
