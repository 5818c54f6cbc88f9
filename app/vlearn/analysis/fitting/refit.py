"""One batch of a running trial: new policies, and whether they should serve."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from vlearn.analysis.fitting.personalize import Version as Version
from vlearn.analysis.fitting.personalize import personalize
from vlearn.analysis.fitting.promotion import judge
from vlearn.analysis.fitting.summarize import explained, summarize
from vlearn.analysis.learn import Learned, learn
from vlearn.analysis.policies.policy import Policy
from vlearn.analysis.policies.provenance import stamped
from vlearn.analysis.results.findings import HOLDING
from vlearn.analysis.results.summary import Summary
from vlearn.analysis.sample import Sample
from vlearn.analysis.valuing import Valuer
from vlearn.blocks import Blocks
from vlearn.errors import NotEnoughData
from vlearn.study import Log, Study
from vlearn.study.data.runs import changes, positions


@dataclass(frozen=True)
class Candidate:
    """A new version, and the verdict on it."""

    version: Version
    summary: Summary  # of the universal policy
    promote: bool
    reason: str
    flagged: Mapping[str, str] = field(default_factory=dict)  # why, by the patient's name

    @property
    def held(self) -> str:
        """Why a person must approve it, even where promotion is automatic; empty if not."""
        return " ".join(one.message for one in self.summary.diagnostics if one.code in HOLDING)


def is_due(study: Study, decisions: int, patients: int, first: bool) -> bool:
    """Whether enough new decisions have come in, divided by the patients who made them."""
    wanted = study.learning.first_fit_after if first else study.learning.refit_every
    return decisions >= wanted * max(patients, 1)


def refit(
    study: Study, log: Log | Blocks[Log], serving: Version | None, *, effects: bool = False
) -> Candidate:
    """Fit the universal and the personal policies. Raises NotEnoughData.

    `serving` gives each patient's k, and the policy to compare with. A patient who is left out of
    the log leaves no trace. With `effects`, the summary also says whether the actions work,
    and what the model found.
    """
    sample = Sample.of(study, log)
    if study.learning.personalize and study.learning.personal == "own":
        learned, candidate = _first_universal(sample)
    else:
        learned, candidate = _universal(sample, serving.policy if serving else None)
    policy, summary = candidate.version.policy, candidate.summary
    personal = personalize(sample, learned, serving) if study.learning.personalize else {}
    summary = explained(summary, sample, learned) if effects else summary
    return replace(candidate, version=Version(policy, personal), summary=summary)


def _universal(sample: Sample, serving: Policy | None) -> tuple[Learned, Candidate]:
    learned, valuer = learn(sample, cross_fit=True), Valuer(sample)
    summary, flagged = summarize(valuer, learned, serving)
    version = Version(stamped(learned.policy, sample), {})
    verdict = judge(valuer, learned.policy, summary, serving)
    return learned, Candidate(version, summary, *verdict, flagged)


def _first_universal(sample: Sample) -> tuple[Learned, Candidate]:
    """The paper's first fit, to each patient's opening decisions; to more if those fall short.

    It is made anew and not carried over, so that it too forgets an excluded patient. Being the
    first, it is judged against the starting probabilities.
    """
    opening, longest = sample.study.learning.first_fit_after, max(sample.logs.map(_longest))
    while opening < longest:
        with suppress(NotEnoughData):
            head = Sample.of(sample.study, sample.logs.derive(_opening, opening))
            if (first := _universal(head, None))[1].promote:
                return first
        opening *= 2
    return _universal(sample, None)


def _longest(log: Log) -> int:
    return int(np.bincount(log.patient).max(initial=0))


def _opening(log: Log, decisions: int) -> Log:
    later = positions(changes(log.patient)) >= decisions
    reason = 'later than the first fit, which learning.personal = "own" keeps'
    return replace(
        log,
        withdrawn=log.withdrawn & ~np.isin(log.patient, log.patient[later]),
        left_out={**log.left_out, reason: int(later.sum())},
    ).take(~later)
