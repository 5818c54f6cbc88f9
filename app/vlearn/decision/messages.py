"""Which text goes with an action. A patient gets none again until they have had the whole bank."""

from collections.abc import Callable, Mapping

from vlearn.messages import Message
from vlearn.study import Study
from vlearn.study.spec.messages import fill
from vlearn.study.spec.variables import Value

Used = dict[str, list[str]]
"""For each list of texts, the ids that a patient has had in its present round, the latest last."""


def choose(
    study: Study,
    action: int,
    values: Mapping[str, Value],
    used: Used,
    chance: Callable[[str], float],
) -> Message | None:
    """One text from the bank of the action, or of each of its levels. They are added to `used`.

    `chance` gives a uniform number for a bank's name.
    """
    ids, texts = [], []
    for name in study.banks_of[action]:
        bank = study.banks[name]
        level = values[bank.by] if bank.by else None
        if level not in bank.lists:
            continue
        choices, key = bank.lists[level], name if level is None else f"{name} {level}"
        had = used.get(key, [])
        if not (fresh := sorted(choices.keys() - had)):
            # A new round does not begin with the text that ended the last one.
            fresh, had = sorted(choices.keys() - had[-1:]) or [*choices], []
        ids.append(fresh[int(chance(name) * len(fresh))])
        texts.append(fill(choices[ids[-1]], values))
        used[key] = [*had, ids[-1]]
    return Message(id="+".join(ids), text=" ".join(texts)) if ids else None
