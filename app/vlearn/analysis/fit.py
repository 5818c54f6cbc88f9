"""From a study and its data to a policy, and an honest account of it."""

from dataclasses import dataclass, replace
from typing import Any

from vlearn.analysis import diagnostics
from vlearn.analysis.data_checks import of_data
from vlearn.analysis.dependence import describe
from vlearn.analysis.learn import Learned, learn, served_at
from vlearn.analysis.policy import Policy
from vlearn.analysis.provenance import record
from vlearn.analysis.remarks import ranked
from vlearn.analysis.sample import Sample
from vlearn.analysis.summary import Comparison, Summary, Value
from vlearn.analysis.valuing import HeldOut, Valued, Valuer, constant, cross_fitted
from vlearn.errors import NotEnoughData
from vlearn.learning.intervals import effective_size
from vlearn.learning.policy import renormalize
from vlearn.study import Study


@dataclass(frozen=True)
class Result:
    """A learned policy and what is known of it."""

    policy: Policy
    summary: Summary

    @property
    def value(self) -> Value:
        """The policy's discounted value, on held-out patients, with its 95% interval."""
        return self.summary.value


def fit(study: Study, data: Any) -> Result:
    """Learn a policy from a path, a pandas or polars frame, or a dict of columns."""
    sample = Sample.of(study, data)
    learned = learn_from(sample)
    return Result(learned.policy, summarize(Valuer(sample), learned, cross_fitted(sample)))


def learn_from(sample: Sample) -> Learned:
    """The first half of `fit`: the policy, with a record of the data that made it."""
    transitions = sample.transitions
    if not sample.choices.any():
        raise NotEnoughData(
            f"None of the {len(transitions):,} usable rows offered a choice of action. "
            "Check the availability and probability columns, and the rules."
        )
    learned = learn(sample.study, transitions, sample.chain.start)
    provenance = {**learned.policy.provenance, "data": record(transitions)}
    return replace(learned, policy=learned.policy.model_copy(update={"provenance": provenance}))


def summarize(
    valuer: Valuer, learned: Learned, held_out: HeldOut, serving: Policy | None = None
) -> Summary:
    """The second half. `held_out` is from `cross_fitted`; `serving` is one more to compare with."""
    sample, study = valuer.sample, valuer.sample.study
    states, floor = sample.transitions.state, study.randomization.floor
    ours = valuer.policy(held_out)
    if ours is None:
        raise NotEnoughData("The learned policy agrees with no held-out decision. Gather more.")

    def compare(name: str, other: Valued | None) -> Comparison:
        if other is None:
            return Comparison(name=name, value=None, difference=None)
        return Comparison(
            name=name, value=valuer.value(other), difference=valuer.value(ours, other)
        )

    constants, doubtful = [], []
    for position, action in enumerate(study.actions):  # one at a time, as each holds every row
        always = valuer.policy(constant(sample, position))
        constants.append(compare(action, always))
        if always and any(diagnostics.of_policy(valuer, always, action)):
            doubtful.append(action)
    offering = states[sample.choices]
    offered = served_at(learned.policy, offering, floor).mean(axis=0)
    found = [
        *diagnostics.of_policy(valuer, ours, "the learned policy"),
        *diagnostics.of_relearning(sample, learned.policy, held_out),
        *of_data(sample),
        *diagnostics.of_constants(doubtful),
        *[diagnostics.WEAK_SIGNAL] * learned.weak_signal,
    ]
    return Summary(
        study=study.name,
        discount=study.discount,
        rows=sample.rows,
        value=valuer.value(ours),
        logged=compare("logged", valuer.logged()),
        start=compare("start", valuer.policy(renormalize(sample.start, states.allowed))),
        constants=tuple(constants),
        serving=serving
        and compare("serving", valuer.policy(served_at(serving, states, floor), held_out=False)),
        effective_sample_size=effective_size(ours.weights[sample.choices]),
        probabilities=dict(zip(study.actions, offered.tolist(), strict=True)),
        dependence=describe(learned.policy, offering.features),
        weak_signal=learned.weak_signal,
        diagnostics=ranked(found),
        estimator=learned.settings.model_dump(mode="json", exclude_none=True),
    )
