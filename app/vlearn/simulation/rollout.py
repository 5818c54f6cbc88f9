"""Short ways to follow a rule in a world that brings its own study, for benchmarks and tests."""

from dataclasses import replace

import numpy as np

from vlearn.analysis.policies.policy import Policy
from vlearn.analysis.policies.serving import serve
from vlearn.arrays import Floats
from vlearn.simulation.methods import Method, Rule, Ruled
from vlearn.simulation.methods import constant as constant
from vlearn.simulation.plan import Plan
from vlearn.simulation.trial import SimulatedTrial, Streams, run_trial
from vlearn.simulation.worlds import BuiltInWorld
from vlearn.study import Inputs, Log, Source
from vlearn.study.data.runs import changes, positions


def following(policy: Policy) -> Rule:
    """The rule that serves a fitted policy as if every action were allowed."""

    def rule(inputs: Inputs) -> Floats:
        allowed = constant(np.ones(len(policy.start)))(inputs) > 0
        return serve(policy.study, policy, inputs, allowed).probabilities

    return rule


def collect(
    world: BuiltInWorld,
    patients: int,
    decisions: int,
    rng: np.random.Generator,
    rule: Rule | None = None,
) -> Log:
    """A new cohort's log under `rule` (by default `start`), as a file with an index gives it."""
    log = _follow(world, rule, patients, decisions, rng).log
    return replace(
        log,
        time=positions(changes(log.patient)).astype(float),
        indexed=np.ones(len(log), dtype=bool),
        source=np.full(len(log), Source.IMPORT),
    )


def utilities(
    world: BuiltInWorld, rule: Rule, patients: int, decisions: int, rng: np.random.Generator
) -> Floats:
    """What fresh patients get under `rule`, [patients, decisions]."""
    return _follow(world, rule, patients, decisions, rng).utility


def score(
    world: BuiltInWorld, rule: Rule, patients: int = 500, decisions: int = 100, seed: int = 0
) -> float:
    """Mean utility on fresh patients. The same seed gives every rule the same noise."""
    rng = np.random.default_rng(seed)
    return float(np.nanmean(utilities(world, rule, patients, decisions, rng)))


def _follow(
    world: BuiltInWorld, rule: Rule | None, patients: int, decisions: int, rng: np.random.Generator
) -> SimulatedTrial:
    study = world.study
    plan = Plan.of(study, world, patients=patients, decisions=decisions)
    method = Ruled(study, rule) if rule else Method(study)
    return run_trial(world, method, plan, Streams(rng, np.random.default_rng(0), rng))
