"""Worlds whose effects are faint, personal, passing or spread over many actions.

Each has three standard normal AR(1) states, patients at their own levels (sd 0.5) and noise of
sd 1. Its trials are refitted every 14 decisions.
"""

import numpy as np

from benchmarks.other_worlds import pick, study
from benchmarks.trial_worlds import PROMPT, drift

STATE = {"x": {}, "y": {}, "z": {}}
LEARNING = {"first_fit_after": 14, "refit_every": 14}


class Faint:
    """An effect of the size that HeartSteps found."""

    burn_in, later = 0, 0.0
    study = study("faint", PROMPT, STATE, learning=LEARNING)

    def start(self, patients, rng):
        self.state, self.time = rng.standard_normal((3, patients)), 0
        self.level, self.trait = rng.standard_normal((2, patients)) * [[0.5], [1]]
        self.recent = np.zeros((patients, len(self.study.actions)))
        return dict(zip(STATE, self.state, strict=True))

    def step(self, actions, rng):
        given = pick(actions, len(self.study.actions))
        utility = self.level + 0.4 * self.state[0] + 0.2 * self.state[1]
        utility += np.sum(self.effects() * given[:, 1:], axis=1)
        utility += self.later * 0.2 * self.recent[:, 1:].sum(axis=1)
        self.recent = 0.8 * self.recent + given
        self.state, self.time = np.array([drift(x, rng) for x in self.state]), self.time + 1
        outcome = {"utility": utility + rng.standard_normal(len(actions))}
        return dict(zip(STATE, self.state, strict=True)), outcome

    def effects(self):
        """[patients, actions but the first]."""
        return 0.05 + 0.07 * self.state[:1].T

    def best_rule(self, inputs):
        worth = np.pad(self.effects() + self.later, ((0, 0), (1, 0)))
        return pick(worth.argmax(axis=1), worth.shape[1])


class Responders(Faint):
    """Each patient has their own effect, and the mean is next to nothing."""

    study = study("responders", PROMPT, STATE, learning=LEARNING)

    def effects(self):
        return 0.02 + 0.2 * self.trait[:, None]


class Season(Faint):
    """The effect 0.3x changes its sign half-way through the trial."""

    study = study("season", PROMPT, STATE, learning=LEARNING)

    def effects(self):
        return (0.3 if self.time < 75 else -0.3) * self.state[:1].T


class FaintHabit(Faint):
    """A prompt costs 0.1 now, and adds 0.45 in all through a dose that is not sent."""

    study, later = study("faint-habit", PROMPT, STATE, learning=LEARNING), 0.45

    def effects(self):
        return np.full((len(self.level), 1), -0.1)


class Stale(Faint):
    """Five messages, each of which works less for a few decisions after it was sent."""

    study = study("stale", ["none", *"abcde"], STATE, learning=LEARNING)

    def start(self, patients, rng):
        self.staleness = np.zeros((patients, 5))
        return super().start(patients, rng)

    def step(self, actions, rng):
        found = super().step(actions, rng)
        self.staleness = np.maximum(0.6 * self.staleness, pick(actions, 6)[:, 1:])
        return found

    def effects(self):
        return 0.4 - 0.7 * self.staleness


class Bank(Faint):
    """Three framings of four topics, as a flat list. Which topic helps depends on the state."""

    names = [f"{framing}-{topic}" for framing in "abc" for topic in "1234"]
    study = study("bank", ["none", *names], STATE, learning=LEARNING)

    def effects(self):
        topics = [0.15, 0, -0.1, 0.05] + self.state[:1].T * [0, 0.15, 0, -0.15]
        return 0.1 + np.repeat([0.15, 0, -0.15], 4) + np.tile(topics, 3)


class Factors(Faint):
    """Three framings crossed with four topics, whose effects add up."""

    factors = {"framing": ["plain", "gain", "loss"], "topic": ["none", "steps", "mood", "sleep"]}
    study = study("factors", {"factors": factors}, STATE, learning=LEARNING)

    def effects(self):
        topics = [0, 0.15, -0.1, 0.05] + self.state[:1].T * [0, 0, 0.15, -0.15]
        return (np.tile([0, 0.15, -0.1], 4) + np.repeat(topics, 3, axis=1))[:, 1:]


class FlatFactors(Factors):
    """The same actions as a flat list."""

    study = study("flat", Factors.study.actions, STATE, learning=LEARNING)


FAINT_WORLDS = (Faint, Responders, Season, FaintHabit, Stale, Bank)
