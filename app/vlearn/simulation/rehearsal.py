"""Many rehearsed trials under each of several methods: `vlearn.simulate`."""

from collections.abc import Callable, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from vlearn.analysis.effects import each_analysis
from vlearn.analysis.fanout import fan_out
from vlearn.arrays import Floats
from vlearn.errors import InvalidInput
from vlearn.reporting import html
from vlearn.reporting.charts import save
from vlearn.simulation.custom.checked import CheckedWorld
from vlearn.simulation.custom.choice import choose_world
from vlearn.simulation.methods import METHODS
from vlearn.simulation.plan import Plan, check_count
from vlearn.simulation.results import report
from vlearn.simulation.results.scores import BASELINE, Replicate, Score, Scores
from vlearn.simulation.trial import SimulatedTrial, run_components
from vlearn.study import Log, Study
from vlearn.study.spec.analysis.effects import PRIMARY
from vlearn.study.spec.section import suggest

if TYPE_CHECKING:
    import polars as pl

USUAL_METHODS = ("fixed", "never", "universal", "personal", "ggq", "bandit")


class Rehearsal(Scores):
    """How each method fared over its simulated trials. It prints as a table.

    Attributes:
        scores: One for each method, with its `utility`, `gain` and `power`. Its `powers` are those
            of the further analyses, and its `arms` have each arm's utility.
        plan: The patients and decisions of one trial.
        skipped: How many of each patient's first decisions the means leave out.

    Example:
        >>> import vlearn
        >>> rehearsal = vlearn.simulate(None, "toy", methods=["never"], replicates=2)
        >>> [(score.method, round(score.treated, 1)) for score in rehearsal.scores]
        [('fixed', 0.5), ('never', 0.0)]
    """

    components: tuple[Scores, ...] = ()
    """The study's other components, if it has several. `scores` are those of the first."""

    def frame(self) -> "pl.DataFrame":
        """The table of methods.

        Returns:
            A polars frame with a row for each method. `.to_pandas()` converts it.

        Example:
            >>> import vlearn
            >>> vlearn.simulate(None, "toy", methods=[], replicates=2).frame().columns[:5]
            ['method', 'floor', 'utility', 'utility_low', 'utility_high']
        """
        import polars as pl

        return pl.DataFrame([report.flattened(score) for score in self.scores])

    def curves(self) -> "pl.DataFrame":
        """Utility in the course of the trial.

        Returns:
            A polars frame with the mean utility of each method at each decision, from 0.

        Example:
            >>> import vlearn
            >>> vlearn.simulate(None, "toy", methods=[], replicates=2).curves().shape
            (48, 4)
        """
        import polars as pl

        rows = [
            (score.method, score.floor, decision, utility)
            for score in self.scores
            for decision, utility in enumerate(score.by_decision)
        ]
        schema = {"method": str, "floor": float, "decision": int, "utility": float}
        return pl.DataFrame(rows, schema, orient="row")

    def report(self, path: str | PathLike[str]) -> None:
        """Write the table and the charts as one HTML file, or the charts alone as SVG.

        Args:
            path: Where to write. A name that ends in .svg gives the charts alone.

        Raises:
            OSError: The file cannot be written.

        Example:
            >>> import tempfile, vlearn
            >>> rehearsal = vlearn.simulate(None, "toy", methods=[], replicates=2)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     rehearsal.report(f"{folder}/rehearsal.html")
        """
        if Path(path).suffix.lower() == ".svg":
            charts = [chart for one in (self, *self.components) for chart in report.charts(one)]
            save(path, *charts, columns=2)
        else:
            page = html.document("rehearsal.html", **report.parts(self))
            Path(path).write_text(page, encoding="utf-8")

    def __repr__(self) -> str:
        return "\n\n".join(map(report.table, (self, *self.components)))

    __str__ = __repr__

    def _repr_html_(self) -> str:
        return "".join(
            html.fragment("rehearsal.html", **report.parts(one)) for one in (self, *self.components)
        )


class _Design(NamedTuple):
    method: str
    floor: float | None  # in place of the study's


def simulate(
    study: Study | str | PathLike[str] | None,
    world: Any,
    *,
    methods: Sequence[str] = USUAL_METHODS,
    floors: Sequence[float] = (),
    replicates: int = 20,
    seed: int = 0,
    logs: str | PathLike[str] | None = None,
    processes: int | None = 1,
    progress: Callable[[int, int], None] = lambda done, total: None,
    component: str | None = None,
    **plan: Any,
) -> Rehearsal:
    """Rehearse a trial on simulated patients, and compare ways to run it.

    Args:
        study: A study or its path. None takes the world's own, as the built-in ones have.
        world: A built-in world's name, "FILE.py:CLASS", a world or its class, or a Gymnasium
            environment with discrete actions.
        methods: Among fixed, never, universal, personal, own, ggq, bandit and own-bandit. Fixed
            randomization is always run.
        floors: Run each method that learns under each of these floors, in place of the study's.
        replicates: Trials under each method.
        seed: Fixes the whole result, wherever the trials run.
        logs: A folder for each trial's log, as a CSV file.
        processes: How many to use; None is one for each core. For more than one, the world must
            be importable, and a script needs `if __name__ == "__main__":`.
        progress: Called with the trials done and their total.
        component: Report on this one alone. All of a study's components are run together.
        **plan: `patients`, `decisions`, `interval`, `times`, `timezones`, `first_day`, `stagger`,
            `availability`, `dropout`, `missing` and `delay`, as in `vlearn simulate`.

    Returns:
        For each method, what patients gained and how often the study's `[effects]` analysis
        found an effect.

    Raises:
        InvalidInput: An argument is wrong, or the world returns what the study does not allow.
        TooLarge: One trial would have more than five million decisions.

    Example:
        >>> import vlearn
        >>> rehearsal = vlearn.simulate(None, "habituation", methods=["bandit"], replicates=3)
        >>> fixed, bandit = rehearsal.scores
        >>> fixed.power.estimate, bandit.gain.estimate < 0
        (1.0, True)
    """
    check_count("replicates", replicates, 1)
    check_count("seed", seed, 0)
    make, study = choose_world(world, study)
    planned = Plan.of(study, make().world, **plan)
    each = list(study.each.values())
    shown = [study.component(component)] if component else each
    designs = _designs(each[0], methods, floors)
    for one in each:
        _check(one, planned, floors)
    if logs is not None:
        Path(logs).mkdir(parents=True, exist_ok=True)

    tasks = [(design, (seed, number)) for number in range(replicates) for design in designs]
    work = partial(_replicate, make, each, planned, logs is not None)
    runs: dict[_Design, list[list[Replicate]]] = {design: [] for design in designs}
    for done, (replicate, log) in enumerate(fan_out(work, tasks, processes)):
        design, (_, number) = tasks[done]
        runs[design].append(replicate)
        if logs is not None:
            floor = "" if design.floor is None else f"-floor-{design.floor:g}"
            name = f"{design.method}{floor}-{number + 1:0{len(str(replicates))}}.csv"
            Path(logs, name).write_text(log, encoding="utf-8")
        progress(done + 1, len(tasks))

    first, *others = (
        _scores(one, planned, seed, {d: [run[each.index(one)] for run in runs[d]] for d in designs})
        for one in shown
    )
    return Rehearsal(**dict(first), components=tuple(others))


def _scores(study: Study, plan: Plan, seed: int, runs: dict[_Design, list[Replicate]]) -> Scores:
    everyone, baseline = [one for own in runs.values() for one in own], next(iter(runs.values()))
    opening = study.learning.first_fit_after
    skipped = opening if all(one.scored[opening:].any() for one in everyone) else 0
    return Scores(
        study=study.name,
        plan=plan,
        seed=seed,
        skipped=skipped,
        scores=tuple(Score.of(*design, own, baseline, skipped) for design, own in runs.items()),
        notes=tuple(dict.fromkeys(note for one in everyone for note in one.notes)),
    )


def _designs(study: Study, methods: Sequence[str], floors: Sequence[float]) -> list[_Design]:
    named = methods.replace(",", " ").split() if isinstance(methods, str) else methods
    designs = []
    for method in dict.fromkeys([BASELINE, *named]):
        if method not in METHODS:
            raise InvalidInput(f"methods: there is no {method!r:.60}; {suggest(method, METHODS)}")
        varies = floors and METHODS[method](study).learns
        designs += [_Design(method, floor) for floor in dict.fromkeys(floors if varies else [None])]
    return designs


def _check(study: Study, plan: Plan, floors: Sequence[float]) -> None:
    for floor in [*floors] or (None,):
        try:
            floored = _with_floor(study, floor)
        except InvalidInput as error:
            raise InvalidInput(f"floors: under {floor}, {error}", "floors") from None
        if not floored.randomization.floor:
            raise InvalidInput("randomization.floor: a running trial needs one above 0; raise it")
    if plan.missing and not any(
        name.startswith("outcome.") for name in study.utility_expression.names
    ):
        raise InvalidInput(
            f"missing: the utility of {study.name!r} is made of states, so it has no outcome to "
            "miss; leave this option out"
        )


def _with_floor(study: Study, floor: float | None) -> Study:
    return study if floor is None else study.amended({"randomization": {"floor": floor}})


def _replicate(
    make: Callable[[], CheckedWorld],
    each: Sequence[Study],
    plan: Plan,
    keep_log: bool,
    task: tuple[_Design, tuple[int, int]],
) -> tuple[list[Replicate], str]:
    """One trial's sums for each component, and its log as CSV if that is to be kept."""
    design, seed = task
    methods = [METHODS[design.method](_with_floor(one, design.floor)) for one in each]
    trials, log = run_components(make(), methods, plan, seed), ""
    if keep_log:
        import polars as pl

        log = pl.concat([one.log.frame() for one in trials], how="diagonal_relaxed").write_csv()
    return list(map(_summed, each, trials)), log


def _summed(study: Study, trial: SimulatedTrial) -> Replicate:
    if np.isnan(trial.utility).all():
        raise InvalidInput(
            "utility: is undefined at every decision of a trial; check it, and that the world "
            "returns the values that it needs"
        )
    found = _findings(study, trial.log)
    return Replicate(
        utility=np.nansum(trial.utility, axis=0),
        scored=np.isfinite(trial.utility).sum(axis=0),
        treated=np.nansum(trial.treated, axis=0),
        present=np.isfinite(trial.treated).sum(axis=0),
        driven_out=float(trial.driven_out.mean()),
        setbacks=trial.setbacks,
        found=found.pop(PRIMARY, None),
        others=found,
        arms=_by_arm(study, trial),
        notes=trial.log.notes,
    )


def _findings(study: Study, log: Log) -> dict[str, bool | None]:
    """Whether each test that could be run found an effect."""
    found: dict[str, bool | None] = {}
    for name, result in each_analysis(study, log).items():
        if not isinstance(result, str):
            found[name] = result.found if result.tests else None
            found[f"{name}, arms"] = bool(result.clear_arms) if result.arms else None
    return found


def _by_arm(study: Study, trial: SimulatedTrial) -> dict[str, Floats]:
    groups = {name: trial.utility[trial.arm == place] for place, name in enumerate(study.arms)}
    return {
        name: np.array([np.nansum(one, axis=0), np.isfinite(one).sum(axis=0)])
        for name, one in groups.items()
    }
