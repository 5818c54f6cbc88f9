"""Worlds of other kinds than the built-in ones, as a check that the default suits them too."""

import numpy as np
from scipy.special import expit

from vlearn.study import Study


def study(name, actions, state, **settings):
    return Study.model_validate({"name": name, "actions": actions, "state": state, **settings})


def pick(actions, count):
    return np.eye(count)[np.asarray(actions, dtype=int)]


class Doses:
    """Four doses steer a drifting level toward 0; each unit of dose has a cost."""

    burn_in = 20
    study = study(
        "doses",
        ["none", "low", "medium", "high"],
        {"level": {}, "stress": {}},
        utility="-abs(next.level) + outcome.comfort",
        outcome={"comfort": {}},
    )

    def start(self, patients, rng):
        self.level, self.stress = rng.standard_normal((2, patients))
        return {"level": self.level, "stress": self.stress}

    def step(self, actions, rng):
        noise = rng.standard_normal((3, len(actions)))
        self.level = 0.8 * self.level + 0.5 * (1 + self.stress - actions + noise[0])
        self.stress = 0.7 * self.stress + 0.7 * noise[1]
        return {"level": self.level, "stress": self.stress}, {"comfort": noise[2] - 0.1 * actions}

    def best_rule(self, inputs):
        wanted = 1.6 * inputs["level"] + inputs["stress"] + 0.9
        return pick(np.clip(wanted.round(), 0, 3), 4)


class Places:
    """Discount 0, three actions, a place that decides which helps, and unavailable moments."""

    burn_in = 1
    study = study(
        "places",
        ["none", "walk", "stretch"],
        {"place": {"levels": ["home", "work", "other"]}, "steps": {}, "rain": {}},
        discount=0,
    )
    effects = np.array([[0, 0.5, -0.3], [0, -0.4, 0.5], [0, -0.3, -0.3]])

    def start(self, patients, rng):
        self.state = {
            "place": rng.choice(3, patients, p=[0.45, 0.35, 0.2]),
            "steps": rng.lognormal(5, 1, patients),
            "rain": rng.standard_normal(patients),
            "available": rng.random(patients) < 0.8,
        }
        return self.state

    def step(self, actions, rng):
        effect = self.effects[self.state["place"], actions]
        utility = np.log(self.state["steps"]) + effect + rng.standard_normal(len(actions))
        return self.start(len(actions), rng), {"utility": utility}

    def best_rule(self, inputs):
        return pick(self.effects[inputs["place"].astype(int)].argmax(axis=1), 3)


class Stages:
    """A finite chain: coaching costs now, and moves a patient up only from the lower stages."""

    burn_in = 20
    study = study("stages", ["none", "coach"], {"stage": {"levels": list("abcd")}, "mood": {}})
    rise = np.array([[0.1, 0.6], [0.1, 0.5], [0.3, 0.3], [0, 0]])

    def start(self, patients, rng):
        self.stage = rng.choice(4, patients)
        return {"stage": self.stage, "mood": rng.standard_normal(patients)}

    def step(self, actions, rng):
        utility = self.stage - 0.5 * actions + rng.standard_normal(len(actions))
        chance = rng.random(len(actions))
        moved = self.stage + (chance < self.rise[self.stage, actions]) - (chance > 0.75)
        self.stage = np.clip(moved, 0, 3)
        return {"stage": self.stage, "mood": rng.standard_normal(len(actions))}, {
            "utility": utility
        }

    def best_rule(self, inputs):
        return pick(inputs["stage"] < 2, 2)


class Haystack:
    """Twelve states, of which one bears on the action, and patients who differ unseen."""

    burn_in = 5
    study = study("haystack", ["none", "treat"], {f"x{number}": {} for number in range(12)})

    def start(self, patients, rng):
        self.x, self.level = rng.standard_normal((12, patients)), rng.normal(0, 0.7, patients)
        return dict(zip(self.study.state, self.x, strict=True))

    def step(self, actions, rng):
        baseline = self.level + self.x[1] + np.sin(2 * self.x[2])
        utility = baseline + 0.5 * actions * self.x[0] + rng.standard_normal(len(actions))
        self.x = 0.6 * self.x + 0.8 * rng.standard_normal(self.x.shape)
        return dict(zip(self.study.state, self.x, strict=True)), {"utility": utility}

    def best_rule(self, inputs):
        return pick(inputs["x0"] > 0, 2)


class Calming:
    """The action leaves the next state's mean alone and narrows its spread."""

    burn_in = 10
    study = study("calming", ["none", "calm"], {"swing": {}, "strain": {}})

    def start(self, patients, rng):
        self.swing, self.strain = rng.standard_normal((2, patients))
        return {"swing": self.swing, "strain": self.strain}

    def step(self, actions, rng):
        noise = rng.standard_normal((3, len(actions)))
        utility = -(self.swing**2) - 0.6 * actions + 0.5 * noise[0]
        spread = np.sqrt(0.1 + 1.2 * expit(3 * self.strain) * (1 - actions))
        self.swing = 0.4 * self.swing + spread * noise[1]
        self.strain = 0.5 * self.strain + 0.87 * noise[2]
        return {"swing": self.swing, "strain": self.strain}, {"utility": utility}

    def best_rule(self, inputs):
        return pick(inputs["strain"] > -0.1, 2)


class Fatigue:
    """A faint effect under heavy noise, and a cost that builds slowly and shows only in it."""

    burn_in = 30
    study = study("fatigue", ["none", "prompt"], {"need": {}, "dose": {}})

    def start(self, patients, rng):
        self.need, self.dose = rng.standard_normal(patients), np.zeros(patients)
        return {"need": self.need, "dose": self.dose}

    def step(self, actions, rng):
        noise = rng.standard_normal((2, len(actions)))
        gain = (1 + 0.6 * self.need) * np.exp(-self.dose / 4)
        utility = actions * gain - 0.1 * self.dose + noise[0]
        self.need = 0.5 * self.need + 0.87 * noise[1]
        self.dose = 0.8 * self.dose + actions
        return {"need": self.need, "dose": self.dose}, {"utility": utility}

    def best_rule(self, inputs):
        return pick(inputs["need"] > -0.1 + 0.39 * inputs["dose"], 2)


class Window:
    """A level that forgets its past, pays only in a window, and pays a decision late."""

    burn_in = 5
    study = study("window", ["none", "raise", "lower"], {"level": {}, "load": {}, "hour": {}})

    def start(self, patients, rng):
        self.level, self.load = rng.standard_normal((2, patients))
        return {"level": self.level, "load": self.load, "hour": rng.uniform(0, 24, patients)}

    def step(self, actions, rng):
        noise = rng.standard_normal((2, len(actions)))
        utility = 2 * np.exp(-(self.level**2)) - 0.1 * (actions > 0) + 0.7 * noise[0]
        level = 0.3 * self.load + np.array([0, 0.7, -0.7])[actions] + 0.8 * noise[1]
        state = self.start(len(actions), rng)
        self.level = level
        return state | {"level": level}, {"utility": utility}

    def best_rule(self, inputs):
        return pick((inputs["load"] < -1.5) + 2 * (inputs["load"] > 1.5), 3)


class Skills:
    """Practice costs now and builds a skill, which pays only together with opportunity."""

    burn_in = 20
    study = study("skills", ["none", "practise"], {"skill": {}, "opportunity": {}})

    def start(self, patients, rng):
        self.skill, self.opportunity = rng.standard_normal((2, patients))
        return {"skill": self.skill, "opportunity": self.opportunity}

    def step(self, actions, rng):
        noise = rng.standard_normal((3, len(actions)))
        utility = self.skill * self.opportunity - 0.2 * actions + noise[0]
        self.skill = 0.5 * self.skill + actions - 0.5 + 0.5 * noise[1]
        self.opportunity = 0.8 * self.opportunity + 0.6 * noise[2]
        return {"skill": self.skill, "opportunity": self.opportunity}, {"utility": utility}

    def best_rule(self, inputs):
        return pick(inputs["opportunity"] > 0.15, 2)


OTHER_WORLDS = {
    world.study.name: world
    for world in (Doses, Places, Stages, Haystack, Calming, Fatigue, Window, Skills)
}
