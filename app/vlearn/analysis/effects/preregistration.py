"""The analysis plan in words, for a preregistration. It needs the study file and no data."""

from collections.abc import Iterator

from vlearn.analysis.effects.analysis import in_words
from vlearn.analysis.effects.arms import METHODS
from vlearn.analysis.guardrails import harm
from vlearn.reporting import words
from vlearn.reporting.outline import Outline
from vlearn.study import Study
from vlearn.study.data.analysed import Regression
from vlearn.study.plan import digest
from vlearn.study.spec.analysis.effects import PRIMARY
from vlearn.study.spec.arms import LEARNED, START
from vlearn.version import __version__

ESTIMATORS = {
    "difference": "a difference in means, by weighted and centred least squares "
    "(WCLS; Boruvka et al., 2018)",
    "ratio": "a ratio of means, by the estimator of the marginal excursion effect "
    "(EMEE; Qian et al., 2021)",
}


def analysis_plan(whole: Study) -> Outline:
    """With a part for each component."""
    sections: dict[str, list[str]] = {}
    for component, study in whole.each.items():
        own = {"Design": _design(study)}
        for name, plan in study.plans.items():
            title = "Primary analysis" if name == PRIMARY else f"The analysis “{name}”"
            own[title] = _analysis(Regression(study, plan))
        own |= {"Inference": _inference(study), "Missing data": _missing(study)}
        own |= {"Guardrails": _guardrails(study)} if study.guardrails else {}
        prefix = f"Component “{component}”: " if component else ""
        sections |= {prefix + title: list(text) for title, text in own.items()}
    digests = [f"“{study.name}” is {digest(study)}" for study in whole.each.values()]
    opening = (
        f"Written from the study file by vlearn {__version__}. The digest of the plan of "
        f"{', and that of '.join(digests)}. Each result cites the digest of the plan that it "
        "follows. A change to an analysis changes the digest, and after the first decision is "
        "reported as an amendment beside the prespecified result."
    )
    return Outline(f"Analysis plan: {whole.name}", opening, sections)


def _design(study: Study) -> Iterator[str]:
    if study.factors:
        factors = [
            f"{name} ({words.listed(words.quoted(levels))})"
            for name, levels in study.factors.items()
        ]
        drawn = f"a level of each factor is drawn: {words.listed(factors)}"
    else:
        pairs = zip(words.quoted(study.actions), study.start, strict=True)
        chances = [f"{action} ({words.exact_percent(chance)})" for action, chance in pairs]
        drawn = f"one action is drawn, at first with these probabilities: {words.listed(chances)}"
    length = (
        f" Each patient takes part for {words.duration(study.duration)}." if study.duration else ""
    )
    when = "At each decision at which a patient is available"
    yield f"This is a micro-randomized trial. {when}, {drawn}.{length}"
    if not study.arms or any(arm.policy == LEARNED for arm in study.arms.values()):
        floor = words.exact_percent(study.randomization.floor)
        yield (
            "The probabilities may change as a policy is learned, but no allowed "
            f"{'level' if study.factors else 'action'} falls below {floor}. Each decision's "
            "probability is stored, and the analyses weight by it."
        )
    if study.rules or study.burden:
        limits = [f"the rule for “{name}”" for name in study.rules]
        limits += ["a cap or a gap on all components together"] * bool(study.burden)
        yield (
            f"The draw is among the actions that are allowed by {words.listed(limits)}. "
            "A decision that leaves no choice is not randomized."
        )
    if study.arms:
        policies = {LEARNED: "the learned policy", START: "the starting probabilities"}
        arms = [
            f"“{name}” ({policies.get(arm.policy, f'always “{arm.policy}”')})"
            for name, arm in study.arms.items()
        ]
        strata, cluster = study.randomization.stratify, study.cluster
        yield (
            f"{f'Clusters of patients with the same {cluster}' if cluster else 'Patients'} "
            f"are allocated to the arms {words.listed(arms)}, in the ratio "
            f"{':'.join(str(arm.share) for arm in study.arms.values())}, in concealed permuted "
            f"blocks{f' within each stratum of {words.listed(strata)}' * bool(strata)}."
        )


def _analysis(regression: Regression) -> Iterator[str]:
    study, plan = regression.study, regression.plan
    name, unit = in_words(study, regression.outcome)
    span = ""
    if regression.is_withdrawal:
        span = (
            f" within {words.duration(plan.within)}" if plan.within else " before the next decision"
        )
    written = f" In the study file it is {regression.outcome.text}." * (
        name != regression.outcome.text
    )
    yield f"The outcome is {name}{span}{f', in {unit}' * bool(unit)}.{written}"
    if not (study.arms and all(arm.is_fixed for arm in study.arms.values())):
        yield " ".join(_of_actions(regression))
    if len(study.arms) > 1:
        yield " ".join(_of_arms(regression))


def _of_actions(regression: Regression) -> Iterator[str]:
    study, plan = regression.study, regression.plan
    against = f"“{study.actions[regression.against]}”"
    if plan.contrast:
        pooled = words.listed(words.quoted(plan.contrast))
        yield f"The actions {pooled} are pooled, and compared with {against}."
    elif study.factors and not plan.against:
        both = ", as is the interaction of each two levels" * plan.interactions
        yield f"The main effect of each level is estimated against its factor's first{both}."
    else:
        yield f"Each action is compared with {against}."
    estimator = ESTIMATORS[regression.scale]
    yield f"The causal excursion effect of one decision is estimated as {estimator}."
    yield f"It is over the randomized decisions{f' where {plan.where}' * bool(plan.where)}."
    if regression.moderators:
        yield f"Its moderators are {words.listed(regression.moderators)}."
        yield "The test is of no effect at any of their values."
    unless = ", unless the patients are too few for them" * (plan.controls is None)
    controls = words.listed(regression.controls)
    yield f"The controls are {controls}{unless}." if controls else "There are no controls."
    if plan.numerator:
        yield f"The numerator of the weights is {plan.numerator:g}."
    if plan.lags:
        yield f"Effects are also estimated for {words.count(plan.lags, 'later outcome')}."


def _of_arms(regression: Regression) -> Iterator[str]:
    once = regression.is_distal or regression.is_withdrawal
    if once and regression.where and regression.where.names - set(regression.study.baseline):
        yield "Arms are not compared in this analysis."
    elif regression.is_withdrawal:
        yield f"Each pair of arms is compared by t{METHODS['withdrawal'][1:]}"
    else:
        method = METHODS["distal" if once else "proximal"].removeprefix("Of ")
        yield f"Each pair of arms is compared on {method}"
        adjusted = ["the strata"] * bool(regression.strata) + [
            "the controls known at baseline"
        ] * once
        yield from [f"This is adjusted for {words.listed(adjusted)}."] * bool(adjusted)


def _inference(study: Study) -> Iterator[str]:
    yield (
        "Intervals are 95% t intervals from a sandwich variance, clustered by "
        f"{study.cluster or 'patient'}, with a correction for small samples. Tests are two-sided. "
        "Within an analysis, the 5% level is shared equally among the actions compared, and "
        "likewise among the pairs of arms. There is no correction across analyses. The intervals "
        "hold for one look, at the end of the trial."
    )


def _guardrails(study: Study) -> Iterator[str]:
    yield (
        "Each is checked as data comes in, by a one-sided asymptotic confidence sequence "
        "(Waudby-Smith et al., 2024). They share a 5% chance of ever giving a false alarm."
    )
    for name, one in study.guardrails.items():
        then = "restores the starting probabilities" if one.then == "start" else "raises an alert"
        yield f"“{name}” is breached if treating raises {harm(one)}. That {then}."


def _missing(study: Study) -> Iterator[str]:
    yield (
        "Actions and arms are analysed as drawn, whether or not they were delivered. A decision "
        "whose outcome is missing is left out. The share of such decisions is reported for each "
        "action, with how far the missing outcomes would have to lie from the others to change "
        "the conclusion."
    )
    for table in ("outcome", "followup"):
        for name, variable in getattr(study, table).items():
            if variable.missing is not None:
                yield f"A missing {table}.{name} counts as {words.exact(variable.missing)} instead."
