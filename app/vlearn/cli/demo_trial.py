"""The trial that `vlearn demo` runs, and what the same patients would have had in other ones."""

import time
from datetime import UTC, datetime, timedelta

import numpy as np
import typer

from vlearn.arrays import Ints
from vlearn.client import Client
from vlearn.errors import Unavailable
from vlearn.simulation.cohort import Cohort
from vlearn.simulation.custom.checked import CheckedWorld
from vlearn.simulation.methods import METHODS
from vlearn.simulation.phones import Phones
from vlearn.simulation.plan import Plan
from vlearn.simulation.trial import Streams, burn_in, run_trial
from vlearn.simulation.worlds import WORLDS
from vlearn.study import Inputs, Study

SAFETY = {"insulin": {"when": "glucose > 110", "min_gap": "2h", "max_per_day": 8}}
OTHERS = {
    "fixed": "Fixed randomization, with no learning",
    "bandit": "A bandit, which does not plan ahead",
    "universal": "One learned policy for everyone",
}


def demo_study(world: str) -> Study:
    study = WORLDS[world]().study
    rules = {action: rule for action, rule in SAFETY.items() if action in study.actions}
    return study.amended({"simulated": True, "rules": rules})


def run(client: Client, world: str, seed: int) -> Phones:
    """Four weeks of a world with times of day, or two days of an hourly one, up to last night."""
    study, living = demo_study(world), WORLDS[world]()
    patients, days, daily = (
        (40, 28, len(times)) if (times := getattr(living, "times", ())) else (25, 2, 24)
    )
    first_day = datetime.now(UTC).date() - timedelta(days)
    plan = Plan.of(study, living, patients=patients, decisions=days * daily, first_day=first_day)
    streams = Streams.of(seed)
    cohort = Cohort(CheckedWorld(study, living), plan, streams.nature, streams.rota)
    burn_in(cohort, streams.draws)
    streams.rota.bytes(16)  # as a rehearsal does for its arms, so that both meet the same chances
    client.create_study(study)
    phones, learning = Phones(client, cohort, study.name), study.learning
    typer.echo(f"{patients} simulated patients join the study {study.name!r} for {days} days.\n")
    utilities = []
    while not cohort.is_over:
        before = cohort.moment.state
        utilities.append(_mean_utility(study, before, *phones.step(), cohort.moment.state))
        fits, rest = divmod(cohort.step - learning.first_fit_after, learning.refit_every)
        if fits >= 0 and not rest:
            verdict = _await_fit(client, study.name, fits + 1)
            typer.echo(f"  After {cohort.step * patients:5,} decisions: {verdict}")
    _compare(phones, utilities, world, seed)
    return phones


def _mean_utility(
    study: Study, before: Inputs, actions: Ints, outcome: Inputs, after: Inputs
) -> float:
    scope = {**before, "action": actions.astype(np.float64)}
    scope |= {f"next.{name}": values for name, values in after.items()}
    scope |= {f"outcome.{name}": values for name, values in outcome.items()}
    return float(study.utility_expression(scope).mean())


def _await_fit(client: Client, study: str, count: int) -> str:
    """Simulated days pass in an instant, so time stands still while the worker refits."""
    for _ in range(1200):
        fits = client.request("GET", f"/v1/studies/{study}/fits")["items"]
        if len(fits) >= count and (fit := fits[-1])["finished_at"]:
            serves = fit["promotion"] == "active"
            return f"version {fit['version']} serves" if serves else "the new fit does not serve"
        time.sleep(0.05)
    raise Unavailable("no fit ended within a minute; see the service's messages above")


def _compare(phones: Phones, utilities: list[float], world: str, seed: int) -> None:
    """Only a simulation can give the same patients another policy."""
    study, plan = phones.cohort.study, phones.cohort.plan
    first = study.learning.first_fit_after
    means = {
        label: run_trial(WORLDS[world](), METHODS[name](study), plan, seed)
        .utility[:, first:]
        .mean()
        for name, label in OTHERS.items()
    }
    means["This trial, with a policy for each patient"] = np.mean(utilities[first:])
    typer.echo("\nMean utility of a decision once learning began, for the very same patients:\n")
    for label, mean in means.items():
        typer.echo(f"  {label:44}{mean:10,.{0 if abs(mean) > 100 else 2}f}")
