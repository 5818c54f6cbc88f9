"""What the model found, in plain sentences. They are its estimates, and no test of a gain."""

from collections.abc import Callable, Iterator

import numpy as np

from vlearn.analysis.learn.fitted import Fitted
from vlearn.analysis.learn.rows import history_names
from vlearn.learning.bayes.effects import Group
from vlearn.reporting.words import count, label
from vlearn.study import feature_names

CLEAR = 1.75  # posterior standard deviations
LINEAR, NONLINEAR = ("modifier",), ("product", "curve")


def sentences(fitted: Fitted, utility: str) -> tuple[str, ...]:
    """`utility` is its name in words. Amounts are in its units, for one decision."""
    history = fitted.study.learning.history == "auto"
    return (
        _variables(fitted),
        _patients(fitted, utility),
        *(_history(fitted) if history else ()),
        *([_later(fitted, utility)] if fitted.study.discount else ()),
        *([_outliers(fitted.quieted, utility)] if fitted.quieted else ()),
    )


def additions(fitted: Fitted) -> tuple[str, ...]:
    """What the effect clearly depends on, beyond straight lines in the study's variables."""
    names, found = _labels(fitted), []
    for inputs in dict.fromkeys(
        g.inputs for g in fitted.model.effects.groups if g.kind in NONLINEAR
    ):
        if _evidence(fitted, _of(NONLINEAR, inputs), beyond=LINEAR) > CLEAR:
            each = [names[one] for one in inputs]
            found.append(" × ".join(each) if each[1:] else f"a bend in {each[0]}")
    series = {
        "drift": "time in study",
        "dose": "recent doses",
        "stale": "how lately each was given",
    }
    found += [words for kind, words in series.items() if _evidence(fitted, _of((kind,))) > CLEAR]
    return tuple(dict.fromkeys(found))


def amount(value: float) -> str:
    """Two significant digits."""
    return f"{float(f'{value:.2g}'):,g}"


def _variables(fitted: Fitted) -> str:
    names = _labels(fitted)[: fitted.model.features]

    def evidence(name: str) -> float:
        return _evidence(
            fitted, lambda one: any(names[j] == name for j in one.inputs if j < len(names))
        )

    found = sorted(((evidence(name), name) for name in dict.fromkeys(names)), reverse=True)
    if clear := [name for size, name in found if size > CLEAR]:
        listed = " and ".join(filter(None, ["; ".join(clear[:-1]), clear[-1]]))
        return f"The effect of treatment depends on {listed}."
    return "No variable clearly changes the effect of treatment."


def _patients(fitted: Fitted, utility: str) -> str:
    """Σ(1 - Var[uᵢ]/w)/√(2n) is about the estimate of a variance w over its standard error."""
    assert fitted.cohort
    own, noise = fitted.own, fitted.utility.noise
    freedom = fitted.cohort.sums.fit(fitted.residual, own, noise).freedom[:, 1:]
    clear = freedom.sum(axis=0) > CLEAR * np.sqrt(2 * len(freedom))
    if not clear.any():
        return "Patients do not clearly differ in how they respond."
    groups = np.unique(own.group[1:][clear])
    assert own.variance is not None
    spread = amount(fitted.model.scale * np.sqrt(own.variance[groups].sum()))
    return (
        "Patients differ in how they respond: a patient's own effect on "
        f"{utility} is typically {spread} from the average."
    )


def _history(fitted: Fitted) -> Iterator[str]:
    effects, mean = fitted.model.effects, fitted.advantage.mean
    if _evidence(fitted, _of(("drift",))) > CLEAR:
        yield "The effect changes with a patient's time in the study."
    else:
        yield "The effect does not clearly change over time."
    doses = [one.inputs[0] for one in effects.groups if one.kind == "dose"]
    if _evidence(fitted, _of(("dose",))) > CLEAR:
        falls = np.sum(mean[effects.among("dose")] / fitted.model.inputs.scale[doses]) < 0
        yield f"A treatment works {'less well' if falls else 'better'} after many recent ones."
    if _evidence(fitted, _of(("stale",))) > CLEAR:
        falls = mean[effects.among("stale")].sum() < 0
        yield f"A treatment works {'less well' if falls else 'better'} if it was given lately."


def _later(fitted: Fitted, utility: str) -> str:
    """The advantage less the immediate effect, averaged over the states and the treatments."""
    model, found = fitted.model, fitted.advantage
    actions = len(fitted.study.actions)
    any_treatment = np.append(0, np.full(actions - 1, 1 / (actions - 1)))
    mean = model.effects.columns(fitted.pairs.design.mean(axis=0)[None], any_treatment[None])[0]
    now = mean.copy()
    now[model.effects.among("lasting")] = 0
    later = mean @ found.mean - now @ fitted.utility.mean[model.baseline :]
    known = np.sum((fitted.utility.root[:, model.baseline :] @ now) ** 2)
    if later**2 <= CLEAR**2 * abs(mean @ found.covariance @ mean - known):
        return "A treatment has no clear effect on later decisions, on average."
    verb, size = "lowers" if later < 0 else "raises", amount(abs(later) * model.scale)
    return f"One treatment {verb} {utility} at later decisions, by about {size} in all."


def _outliers(patients: int, utility: str) -> str:
    return (
        f"For {count(patients, 'patient')}, {utility} varied far more than for the others, so "
        "their rows were given less weight in learning."
    )


def _labels(fitted: Fitted) -> list[str]:
    study = fitted.study
    names = [name.partition("=")[0] for name in feature_names(study.variables)]
    return [label(name, study) for name in (*names, *history_names(study))]


def _of(kinds: tuple[str, ...], inputs: tuple[int, ...] | None = None) -> Callable[[Group], bool]:
    return lambda one: one.kind in kinds and inputs in (None, one.inputs)


def _evidence(
    fitted: Fitted, wanted: Callable[[Group], bool], beyond: tuple[str, ...] = ()
) -> float:
    """The size of some groups' part in the advantage, over its posterior standard deviation.

    Both are root mean squares, net of the main effects and of the kinds `beyond`.
    """
    effects, found = fitted.model.effects, fitted.advantage
    chosen, base = (
        np.flatnonzero(np.array([test(one) for one in effects.groups])[effects.prior.group])
        for test in (wanted, _of(("main", *beyond)))
    )
    gram, mean = found.net_of(base)[np.ix_(chosen, chosen)], found.mean[chosen]
    variance = np.sum(gram * found.covariance[np.ix_(chosen, chosen)])
    return float(np.sqrt(abs(mean @ gram @ mean) / max(float(variance), 1e-12)))
