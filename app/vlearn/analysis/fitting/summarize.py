"""Value a learned policy beside the others, and run every check."""

import numpy as np

from vlearn.analysis.checks import data, values
from vlearn.analysis.checks import learned as of_learned
from vlearn.analysis.checks.remarks import ranked
from vlearn.analysis.checks.tally import Tally
from vlearn.analysis.effects.estimate import in_words, marginal_effects
from vlearn.analysis.learn import Learned
from vlearn.analysis.learn.found import additions, amount, sentences
from vlearn.analysis.learn.limits import cost_of_limit
from vlearn.analysis.policies.dependence import describe
from vlearn.analysis.policies.policy import Policy
from vlearn.analysis.results.summary import Comparison, Summary
from vlearn.analysis.sample import Sample
from vlearn.analysis.valuing import (
    Constant,
    CrossFitted,
    Logged,
    ServedPolicy,
    Start,
    Valued,
    Valuer,
)
from vlearn.analysis.valuing.policies import served
from vlearn.errors import NotEnoughData


def summarize(
    valuer: Valuer, learned: Learned, serving: Policy | None = None
) -> tuple[Summary, dict[str, str]]:
    """The summary, and what was wild in each patient's rows. `serving` is one more to compare."""
    sample, study, policy = valuer.sample, valuer.sample.study, learned.policy
    # With factors, each would rest on the few decisions that drew one combination.
    shown = range(0 if study.factors else len(study.actions))
    ours, logged, start, *others = valuer(
        [
            CrossFitted(study, policy, folds=learned.folds),
            Logged(),
            Start.of(sample),
            *map(Constant, shown),
            *([ServedPolicy(study, serving)] if serving else []),
        ]
    )
    if ours is None:
        raise NotEnoughData("The learned policy agrees with no held-out decision. Gather more.")
    constants = [(study.actions[n], one) for n, one in zip(shown, others, strict=False)]
    tally = Tally.of(sample)
    gains = [(start, "the starting probabilities"), (logged, "the logged policy")]
    delays = (
        diagnostic
        for rival, name in gains
        if rival
        for diagnostic in values.of_delays(valuer, rival.difference, f"the gain over {name}")
    )
    found = [
        *values.of_policy(valuer, ours, "the learned policy"),
        *filter(None, [next(delays, None)]),
        *of_learned.of_relearning(sample, ours),
        *of_learned.of_doses(sample, study, policy),
        *of_learned.of_floor(valuer, ours),
        *data.of_data(sample, tally),
        *(values.of_missing(valuer, tally, start.difference, "gain") if start else ()),
        *values.of_constants(
            [name for name, one in constants if one and any(values.of_policy(valuer, one, name))]
        ),
        *[of_learned.WEAK_SIGNAL] * learned.weak_signal,
    ]
    some = sample.subsample
    choices = some.choices[some.terms]
    choices = choices if choices.any() else np.ones(len(choices), dtype=bool)
    offered = served(study, policy, some, choices).mean(axis=0)
    summary = Summary(
        study=study.name,
        discount=study.discount,
        utility=in_words(study, study.utility_expression)[0],
        rows=sample.rows,
        value=ours.own.value,
        logged=_compare("logged", logged),
        start=_compare("start", start),
        constants=tuple(_compare(*one) for one in constants),
        serving=serving and _compare("serving", others[-1]),
        effective_sample_size=ours.moments.at_choices.effective_size,
        probabilities=dict(zip(study.actions, offered.tolist(), strict=True)),
        dependence=describe(policy, {name: one[choices] for name, one in some.inputs.items()}),
        weak_signal=learned.weak_signal,
        diagnostics=ranked(found),
        estimator=learned.settings.model_dump(mode="json", exclude_none=True),
    )
    return summary, dict(tally.outlying)


def explained(summary: Summary, sample: Sample, learned: Learned) -> Summary:
    """With whether the actions work and what the model found, which a rehearsal does without."""
    more: dict[str, object] = {"effects": marginal_effects(sample.study, sample.logs)}
    if fitted := learned.fitted:
        found = sentences(fitted, summary.utility)
        if learned.policy.is_limited(sample.study):
            cost = more["dose_limit_cost"] = cost_of_limit(sample.subsample, fitted, learned.policy)
            found += (_of_limit(cost, summary),)
        more |= {"found": found, "added": additions(fitted)}
    return summary.model_copy(update=more)


def _of_limit(cost: float, summary: Summary) -> str:
    gain = summary.gain
    if not cost or (gain and cost < gain.standard_error / 10):
        return "The dose limit is estimated to cost next to nothing."
    return (
        f"The dose limit is estimated to lower {summary.utility} by {amount(cost)} for one "
        "decision. That assumes that doses beyond the log's do no further harm, which the log "
        'cannot show. To lift the limit, set randomization.dose_limit = "none".'
    )


def _compare(name: str, other: Valued | None) -> Comparison:
    if other is None:
        return Comparison(name=name, value=None, difference=None)
    return Comparison(name=name, value=other.own.value, difference=other.difference.value)
