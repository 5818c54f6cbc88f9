"""Which doses count against a moment's caps and gaps. Times are microseconds since the epoch.

An earlier moment counts as whatever may have been given at it. A later moment counts as a dose of
every action, whatever it drew. If it counted as what it drew, its own draw would be known to its
past, and its logged probability would no longer be true.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from vlearn.arrays import Ints
from vlearn.study import Log, Study
from vlearn.study.protocol.rules import ANY_ACTION, OF_ANOTHER_COMPONENT, Bar, dose_bars
from vlearn.study.protocol.zones import SECONDS_PER_DAY, local_time
from vlearn.study.spec.section import seconds

SECOND = 1_000_000
LONGEST_DAY = 51 * 3600 * SECOND  # a date lasts up to 50 hours for someone who flies west


class Dose(NamedTuple):
    at: int
    zone: str | None  # None is the study's
    action: int


class Neighbour(NamedTuple):
    """Another moment of the patient: a stored row, or an entry of a schedule."""

    at: int
    zone: str | None
    action: int
    treatable: bool  # it could have held a dose, as far as is known without its draw
    given: int | None = None  # what a phone says that it gave instead
    given_at: int | None = None
    entry_id: int | None = None  # if it is an entry


def reach(study: Study) -> int:
    """How far from a moment, either way, a dose can matter to a cap or a gap."""
    return max([0, *_gaps(study), LONGEST_DAY * _has_cap(study)])


def counted(
    study: Study, neighbours: Iterable[Neighbour], moment: Dose, entry: Neighbour | None = None
) -> Iterator[Dose]:
    """The doses that count against `moment`, which may take up the draw of an `entry`."""
    past = min(moment.at, entry.at) if entry else moment.at
    for one in neighbours:
        if entry and one.entry_id == entry.entry_id:
            continue
        if one.at <= past:
            if one.action and one.action != one.given:
                yield Dose(one.at, one.zone, one.action)
            if one.given:
                yield Dose(one.given_at or one.at, one.zone, one.given)
        elif one.treatable and not (entry and _made_room(study, one, entry, moment)):
            for at in {one.at, one.given_at or one.at}:
                yield Dose(at, one.zone, ANY_ACTION)


def of_others(study: Study, neighbours: Iterable[Neighbour], moment: Dose) -> Iterator[Dose]:
    """Likewise for the moments of other components, which count only against [burden]."""
    return (one._replace(action=OF_ANOTHER_COMPONENT) for one in counted(study, neighbours, moment))


def bars_from(study: Study, moments: Sequence[Dose], doses: Sequence[Iterable[Dose]]) -> list[Bar]:
    """The caps and gaps at each moment, from its own `doses`."""
    given = [(row, *dose) for row, own in enumerate(doses) for dose in own]
    asked = [(row, *moment) for row, moment in enumerate(moments)]
    patient, at, zone, action = zip(*given, *asked, strict=True)
    zones, positions = zone_positions(study, zone)
    log = Log.build(
        study,
        patients=[str(row) for row in range(len(moments))],
        patient=patient,
        time=np.array(at) / SECOND,
        state={},
        action=action,
        zones=zones,
        zone=positions,
    )
    rows = np.argsort(log.origin)[len(given) :]
    found = dose_bars(study, log, look_ahead=True)
    return [Bar(bar.actions, bar.rows[rows], bar.reason) for bar in found]


def zone_positions(study: Study, names: Sequence[str | None]) -> tuple[list[str], Ints]:
    positions = {name: place for place, name in enumerate(dict.fromkeys(names))}
    return [name or study.timezone for name in positions], np.array([positions[n] for n in names])


def _made_room(study: Study, later: Neighbour, entry: Neighbour, moment: Dose) -> bool:
    """Whether a later entry already allows for this entry's draw, at the time now asked for."""
    if later.entry_id is None:
        return False
    if moment.at == entry.at:
        return True
    days = local_time(np.array([moment.at, entry.at]) / SECOND, moment.zone or study.timezone)
    if _has_cap(study) and np.ptp(days // SECONDS_PER_DAY):
        return False
    return not any(abs(later.at - moment.at) < gap <= later.at - entry.at for gap in _gaps(study))


def _gaps(study: Study) -> list[int]:
    return [round(seconds(one.min_gap) * SECOND) for one in study.dose_rules if one.min_gap]


def _has_cap(study: Study) -> bool:
    return any(rule.max_per_day for rule in study.dose_rules)
