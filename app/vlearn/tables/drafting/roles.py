"""Which column of an unknown trial file is what, by its header and its values."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from vlearn import limits
from vlearn.arrays import Bools
from vlearn.errors import InvalidInput
from vlearn.study.spec.section import suggest
from vlearn.tables.drafting.draws import CLEAR, Draws, Reading, find_readings
from vlearn.tables.drafting.headers import BEFORE, HARMFUL, NOTHING, ODDS, STATE, rank, words
from vlearn.tables.drafting.profiles import REPEATS, Profile, most_readable, named, profile
from vlearn.tables.parsing.cells import FLAGS, Cells, spelling
from vlearn.tables.table import plain, quoted


@dataclass(frozen=True)
class Roles:
    patient: Profile
    time: list[Profile]  # one column, or a day and a time within it
    action: Profile
    available: Profile | None
    inverted: bool  # its yes means unavailable
    draws: Draws
    reading: Reading | None  # None if the file has no probabilities that fit
    chances: list[Profile]  # every column that may be a probability
    outcome: Profile
    other_outcomes: list[Profile]
    free: list[Profile]  # the columns that have no role
    questions: list[str]  # what the file leaves open, each with the option that settles it


def find_roles(cells: Cells, options: Mapping[str, str], nothing: str | None) -> Roles:
    """`options` has the header of each role that the user named, and `nothing` the first action."""
    search = _Search(cells, list(profile(cells)))
    if cells.table.has("received.at"):
        # The columns that vlearn's own export adds are for the record.
        search.free = [one for one in search.free if "." not in one.header]
    search.given = {role: search.header(role, header) for role, header in options.items()}
    patient = search.patient()
    action = search.action(patient)
    time = search.time(patient)
    actions = search.actions(action, nothing)
    positions = cells.levels(action.text.alias(""), "action", actions, counted=True)
    available, inverted, rows = search.available(positions > 0, action.known)
    draws = Draws(rows, positions[rows].astype(np.int64), actions)
    reading, chances = search.probability(draws)
    outcome, *others = search.outcomes(patient, action, draws, reading, chances)
    return Roles(
        patient, time, action, available, inverted, draws, reading, chances, outcome, others,
        search.free, search.questions,
    )  # fmt: skip


@dataclass
class _Search:
    cells: Cells
    free: list[Profile]
    given: dict[str, Profile] = field(default_factory=dict)
    questions: list[str] = field(default_factory=list)

    def header(self, role: str, header: str) -> Profile:
        table = self.cells.table
        if (position := table.find(header)) is None:
            raise InvalidInput(f"--{role}: there is no column {header!r}. {table.listing()}")
        if not (found := [one for one in self.free if one.position == position]):
            raise InvalidInput(f"--{role}: {header!r} is empty or has another role; name another")
        return self.claim(role, found)

    def claim(
        self, role: str, candidates: Sequence[Profile], rivals: Iterable[Profile] = ()
    ) -> Profile:
        """Give the role to the first candidate, and ask about `rivals` that say something else."""
        if not candidates:
            cure = f"name it with --{role} HEADER. {self.cells.table.listing()}"
            raise InvalidInput(f"no column looks like the {role}; {cure}")
        self.free.remove(chosen := candidates[0])
        if others := [one for one in rivals if one is not chosen and not one.restates(chosen)]:
            self.ask(
                f"The {role} may be {_either([chosen, *others])}; the draft has the first", role
            )
        return chosen

    def ask(self, question: str, option: str, value: str = "HEADER") -> None:
        self.questions.append(f"{question}. --{option} {value} settles it.")

    def patient(self) -> Profile:
        if "patient" in self.given:
            return self.given["patient"]
        candidates = named("patient", self.free)
        # An id may also be the row's own, or the whole study's.
        grouping = [one for one in candidates if 0 < one.codes.max() < one.known.sum() - 1]
        rivals = [one for one in grouping if rank("patient", one.name) in (0, 1)]
        chosen = self.claim("patient", grouping or candidates, rivals)
        if not grouping and chosen.name != "patient":
            self.ask(f"{quoted(chosen.header)} does not group the rows into patients", "patient")
        self.free = [one for one in self.free if one not in candidates or not one.restates(chosen)]
        return chosen

    def time(self, patient: Profile) -> list[Profile]:
        """One column, or else two, that tell a patient's rows apart."""
        if "time" in self.given:
            return [self.given["time"]]
        candidates = sorted(named("time", self.free), key=lambda one: one.counts_rows)[:8]
        days = [one for one in candidates if re.search("da(y|te)", one.name)]
        pairs = [[day, other] for day in days for other in candidates if day is not other]

        def faults(columns: list[Profile]) -> int:
            frame = pl.DataFrame({str(n): one.text for n, one in enumerate([patient, *columns])})
            return len(frame) - len(frame.drop_nulls().unique())

        best = min([[one] for one in candidates] + pairs, key=faults, default=[])
        if best and rank("time", best[0].name) == 2 and not _rises(best[0], patient):
            self.ask(
                f"The rows are not in the order of {quoted(best[0].header)}; is it the time?",
                "time",
            )
        return [self.claim("time", best[n:]) for n in range(max(len(best), 1))]

    def action(self, patient: Profile) -> Profile:
        if "action" in self.given:
            return self.given["action"]
        candidates = [
            one
            for one in named("action", self.free)
            if len(one.levels or ()) > 1
            and not (BEFORE.search(one.name) or STATE.fullmatch(one.name))
            and rank("probability", one.name) is None
        ]
        # One that never changes within a patient is more likely an arm.
        candidates = [one for one in candidates if not patient.determines(one)] or candidates
        if not candidates:
            return self.claim("action", [])
        likeliest = max(rank("action", candidates[0].name) or 0, 1)
        rivals = [one for one in candidates if (rank("action", one.name) or 0) <= likeliest]
        twin = most_readable(candidates[0], [one for one in self.free if one.is_worded])
        chosen = twin if twin.is_worded else candidates[0]
        return self.claim("action", [chosen], rivals if candidates[0].name != "action" else ())

    def actions(self, action: Profile, nothing: str | None) -> list[str]:
        """The names of the actions, with doing nothing first."""
        levels = action.levels or []
        if len(levels) < 2:
            cure = f"name a column with 2 to {limits.ACTIONS} values as --action"
            raise InvalidInput(f"{action.header!r} cannot be the action; {cure}")
        if action.is_flag and nothing is None:
            plain_name = action.name in ("a", "action", "none") or not action.name
            return ["none", "treatment" if plain_name else action.name[:60]]
        codes = {one: action.codes[(action.text == one).arg_true()[0]] for one in levels}
        levels = sorted(levels, key=codes.__getitem__)
        if nothing is not None:
            if not (first := [one for one in levels if spelling(one) == spelling(nothing)]):
                raise InvalidInput(
                    f"--do-nothing: no row has {nothing!r}; {suggest(nothing, levels)}"
                )
        else:
            first = [one for one in levels if NOTHING.fullmatch(words(spelling(one)))][:1]
            first = first or [one for one in levels if self._marked_off(action, codes[one])]
        if len(first) != 1:
            first = levels[:1]
            self.ask(
                f"The draft takes the action {quoted(first[0])} for doing nothing",
                "do-nothing",
                "VALUE",
            )
        ordered = first + [one for one in levels if one not in first]
        return (
            ordered if action.numbers is None or action.labelled else list(map(spelling, ordered))
        )

    def _marked_off(self, action: Profile, code: int) -> bool:
        """Whether a column about the action, or about availability, is 0 at this action alone."""
        telling = named("action", self.free) + named("available", self.free)
        zeros = [one.numbers == 0 for one in telling if one.numbers is not None]
        return any(set(action.codes[zero & action.known]) == {code} for zero in zeros)

    def available(self, treated: Bools, decisions: Bools) -> tuple[Profile | None, bool, Bools]:
        """Its column, whether a yes there means unavailable, and the rows with a draw."""
        flags = [one for one in self.free if one.is_flag]
        found = (
            [self.given["available"]] if "available" in self.given else named("available", flags)
        )
        if not found:
            if bars := [one for one in flags if _bars(one, treated, decisions)]:
                self.ask(
                    f"At one value of {_either(bars)} nobody is treated: it may be availability",
                    "available",
                )
            return None, False, decisions
        column = found[0] if "available" in self.given else self.claim("available", found)
        if not column.is_flag:
            raise InvalidInput(f"--available: {column.header!r} is not yes or no; name another")
        truths = column.text.replace_strict(
            {one: FLAGS[spelling(one)] for one in column.text.drop_nulls().unique()}, default=None
        )
        yes, no = truths.to_numpy() == 1, truths.to_numpy() == 0
        inverted = bool(treated[no].any() and not treated[yes].any())
        return column, inverted, decisions & (no if inverted else yes)

    def probability(self, draws: Draws) -> tuple[Reading | None, list[Profile]]:
        given = self.given.get("probability")
        readings = find_readings(draws, [given] if given else self.free, given=bool(given))
        chances = [column for one in readings for column in one.columns.values()]
        if given and not readings:
            raise InvalidInput(f"--probability: {given.header!r} is not from 0 to 1; name another")
        if not readings:
            if others := [one for one in self.free if rank("probability", one.name) == 0]:
                self.questions.append(f"{_either(others)} is not from 0 to 1, so it is not used.")
            return None, chances
        best = readings[0]
        if best.misfit > CLEAR:
            cause = f"{quoted(best.first.header)} does not match how often the actions were taken"
            if not given and best.first.name != "probability":
                self.ask(f"{cause}, so the probabilities are estimated", "probability")
                return None, chances
            self.questions.append(f"{cause}. Check it, and which rows were available.")
        agreeing = [one.first for one in readings if one.agrees(best)]
        apart = [one for one in readings if one.misfit < CLEAR - 1.5 and not one.agrees(best)]
        if any(one.first is best.first for one in apart):
            ways = "of the action taken (probability) or of treatment (treatment_probability)"
            self.questions.append(f"{quoted(best.first.header)} may be {ways}; see [columns].")
        rivals = [
            one.first for one in apart if one.first not in (*agreeing, *best.columns.values())
        ]
        unnamed = best.setting != "probabilities" and rank("probability", best.first.name) is None
        if not given and (unnamed or (rivals and best.first.name != "probability")):
            self.ask(
                f"The probability may be {_either([best.first, *rivals])}; the draft has the first",
                "probability",
            )
        self.free = [one for one in self.free if one not in best.columns.values()]
        return best, chances

    def outcomes(
        self,
        patient: Profile,
        action: Profile,
        draws: Draws,
        reading: Reading | None,
        chances: list[Profile],
    ) -> list[Profile]:
        """The outcome, and then the other columns that seem to be one."""
        if outcome := self.given.get("outcome"):
            if outcome.numbers is None or not outcome.varies(action.known):
                self.questions.append(f"{quoted(outcome.header)} is not a number that varies.")
            return [outcome]
        possible = [
            one
            for one in self.free
            if one.varies(action.known)
            and not (one in chances or one.counts_rows or action.determines(one))
            and not (
                BEFORE.search(one.name) or STATE.fullmatch(one.name) or ODDS.fullmatch(one.name)
            )
        ]
        # One that is plainly named is kept even if a cell is faulty, for the fit to point at it.
        plainly = [one for one in possible if one.name in ("utility", "reward", "outcome")]
        numeric = [
            one for one in possible if one.numbers is not None and not patient.determines(one)
        ]
        twins = {plain(BEFORE.sub("", one.name)) for one in self.free if BEFORE.search(one.name)}
        likely = (
            plainly
            or named("outcome", numeric)
            or [one for one in numeric[::-1] if one.name in twins]
        )
        if likely:
            chosen = self.claim("outcome", likely, likely)
        else:
            unnamed = [
                one for one in numeric if not _rises(one, patient) and not one.name.endswith("_id")
            ]
            moved = {one: draws.imbalance(one, reading.taken) if reading else 0 for one in unnamed}
            unnamed.sort(
                key=lambda one: (
                    moved[one] < CLEAR - 1,
                    one.position < action.position,
                    -one.position,
                )
            )
            chosen = self.claim(
                "outcome", [most_readable(one, unnamed) for one in unnamed[:1]], unnamed
            )
            if len(unnamed) == 1:
                self.ask(
                    f"{quoted(chosen.header)} is the outcome only for want of another", "outcome"
                )
        if HARMFUL.fullmatch(chosen.name):
            cure = "To lower it, put a minus sign in utility."
            self.questions.append(f"The draft raises {quoted(chosen.header)}. {cure}")
        return [chosen, *(one for one in likely if one is not chosen)]


def _rises(column: Profile, patient: Profile) -> bool:
    """Whether it never falls from one of a patient's rows to the next, as a time does."""
    order = np.argsort(patient.codes, kind="stable")
    order = order[column.known[order]]
    steps = np.diff(column.codes[order])[np.diff(patient.codes[order]) == 0]
    return len(steps) >= REPEATS and bool((steps >= 0).all())


def _bars(flag: Profile, treated: Bools, decisions: Bools) -> bool:
    """Whether at one of its values nobody is treated, where chance would have treated some."""
    for code in (0, 1):
        barred, others = (decisions & (flag.codes == one) for one in (code, 1 - code))
        if barred.any() and not treated[barred].any() and not treated[others].all():
            return bool((1 - treated[others].mean()) ** barred.sum() < 1e-4)
    return False


def _either(columns: Sequence[Profile]) -> str:
    headers = list(dict.fromkeys(quoted(one.header) for one in columns))
    return " or ".join(headers[:5]) + " or another" * (len(headers) > 5)
