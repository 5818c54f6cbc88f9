"""Stored decisions as CSV, in full or for MRTAnalysis, and the dictionary of each form."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from vlearn.study import Log, Source, Study, Variable, unroll
from vlearn.study.components import component_of
from vlearn.study.data.analysed import Regression, analysed
from vlearn.study.data.log import NO_ARM
from vlearn.study.protocol.zones import local_time
from vlearn.study.spec.variables import Value
from vlearn.tables.parsing import layout
from vlearn.tables.parsing.cells import guard

Form = Literal["full", "mrt"]


@dataclass(frozen=True)
class Entry:
    """One column of an export, and its line in the dictionary."""

    column: str
    type: Literal["text", "number", "integer", "boolean", "time"]
    description: str
    value: pl.Expr | str
    variable: Variable | None = None


class Person(NamedTuple):
    """A patient of a study that has a follow-up."""

    name: str
    arm: str | None
    withdrawn: bool
    baseline: Mapping[str, Value]
    followup: Mapping[str, Value]


def write(
    study: Study, form: Form, batches: Iterable[pl.DataFrame], people: Sequence[Person] = ()
) -> Iterator[bytes]:
    """`batches` are stored rows, each with all the rows of its patients, in time order.

    Those of `people` who have no decision get one row each at the end, with no time or action.
    """
    entries = _entries(study, form)
    yield _to_csv(pl.DataFrame(schema=[entry.column for entry in entries]), header=True)
    patients, waiting = 0, {one.name: one for one in people}
    for rows in batches:
        theirs = {name: waiting.pop(name).followup for name in rows["patient"].unique() if people}
        rows = _with_offsets(study, rows).with_columns(
            pl.Series(
                f"followup.{name}",
                [theirs[one].get(name) for one in rows["patient"]],
                pl.String if variable.levels else pl.Float64,
            )
            for name, variable in study.followup.items()
        )
        if form == "mrt":
            rows = _with_analysis(study, rows, patients)
            patients += rows["patient"].n_unique()
        yield _to_csv(rows.select(**{entry.column: entry.value for entry in entries}))
    for one in waiting.values():
        cells: dict[str, object] = {
            "patient": one.name,
            "withdrawn": one.withdrawn,
            layout.PROTOCOL["arm"]: one.arm,
        }
        cells |= {
            **one.baseline,
            **{f"followup.{key}": value for key, value in one.followup.items()},
        }
        yield _to_csv(pl.DataFrame({entry.column: [cells.get(entry.column)] for entry in entries}))


def dictionary(study: Study, form: Form) -> bytes:
    lines = []
    for entry in _entries(study, form):
        variable = entry.variable or Variable()
        line = {"column": entry.column, "type": entry.type, "description": entry.description}
        line |= variable.model_dump(include={"unit", "min", "max"})
        lines.append(line | {"levels": variable.levels and " | ".join(variable.levels)})
    return _to_csv(pl.DataFrame(lines, infer_schema_length=None), header=True)


def spell_time(at: pl.Expr, indexed: pl.Expr) -> pl.Expr:
    """A stored time as a decision index or in UTC."""
    index = (at / 1e6).round(6).cast(pl.String).str.strip_suffix(".0")
    stamp = at.cast(pl.Datetime("us")).dt.to_string("%Y-%m-%dT%H:%M:%S%.6fZ")
    return pl.when(indexed).then(index).otherwise(stamp.str.replace(".000000", "", literal=True))


def _with_offsets(study: Study, rows: pl.DataFrame) -> pl.DataFrame:
    """With the seconds by which each row's wall clock is ahead of UTC."""
    time = (rows["at"].to_numpy() // 1_000_000) * 1.0
    return rows.with_columns(offset=(local_time(time, *_zones(study, rows)) - time).astype(int))


def _zones(study: Study, rows: pl.DataFrame) -> tuple[list[str], np.ndarray]:
    zone = rows["zone"].fill_null(study.timezone)
    names = zone.unique().to_list() or [study.timezone]
    return names, zone.cast(pl.Enum(names)).to_physical().to_numpy().astype(np.int64)


def to_log(study: Study, rows: pl.DataFrame) -> Log:
    """The log of stored rows."""

    def numbers(table: str, variables: Mapping[str, Variable]) -> dict[str, np.ndarray]:
        columns = {name: rows[f"{table}.{name}"] for name in variables}
        for name, variable in variables.items():
            if variable.levels:
                columns[name] = columns[name].cast(pl.Enum(variable.levels)).to_physical()
        return {name: column.cast(pl.Float64).to_numpy() for name, column in columns.items()}

    names = rows["patient"].unique()
    flags = np.frombuffer("".join(rows["allowed"]).encode(), dtype=np.uint8)
    zones, zone = _zones(study, rows)
    derived = {name: study.variables[name] for name in study.derived}
    arms = {arm: place for place, arm in enumerate(study.arms)}
    sources = {source.name.lower(): source.value for source in Source}
    return Log.build(
        study,
        patients=names.to_list(),
        patient=rows["patient"].replace_strict(names, range(len(names)), return_dtype=pl.Int64),
        time=rows["at"].to_numpy() / 1e6,
        state=numbers("state", dict(study.reported)),
        recorded=numbers("inputs", derived),
        zones=zones,
        zone=zone,
        given=rows["given"].fill_null(rows["action"]),
        arm=rows["arm"].replace_strict(arms, default=NO_ARM, return_dtype=pl.Int64),
        outcome=numbers("outcome", study.outcome),
        allowed=(flags == ord("1")).reshape(-1, len(study.actions)),
        source=rows["source"].replace_strict(sources, return_dtype=pl.Int64).to_numpy(),
        indexed=rows["indexed"],
        action=rows["action"],
        probability=rows["probability"],
        available=rows["available"],
        withdrawn=rows["withdrawn"],
    )


def spell(variable: Variable, numbers: np.ndarray) -> pl.Series:
    """A variable's column in the user's own terms."""
    column = pl.Series(numbers).fill_nan(None)
    return pl.Series(variable.levels).gather(column.cast(pl.Int64)) if variable.levels else column


def _to_csv(frame: pl.DataFrame, *, header: bool = False) -> bytes:
    text = pl.col(pl.String)
    # A negative number is no formula.
    safe = pl.when(text.str.contains(r"^-\d+(\.\d+)?$")).then(text).otherwise(guard(text))
    return frame.with_columns(safe).write_csv(include_header=header).encode()


def _entries(study: Study, form: Form) -> list[Entry]:
    followup = [
        _variable(
            f"followup.{name}", "At follow-up; blank if not reported.", f"followup.{name}", one
        )
        for name, one in study.followup.items()
    ]
    return [*(_full(study) if form == "full" else _for_mrt(study)), *followup]


def _variable(column: str, description: str, value: pl.Expr | str, variable: Variable) -> Entry:
    return Entry(column, "text" if variable.levels else "number", description, value, variable)


def _action(study: Study) -> Entry:
    names = pl.col("action").replace_strict(dict(enumerate(study.actions)))
    return _variable("action", "The action that was taken.", names, Variable(levels=study.actions))


_PATIENT = Entry("patient", "text", "The patient's id.", "patient")
_WALL = spell_time(pl.col("at") + 1_000_000 * pl.col("offset"), pl.lit(False)).str.strip_suffix("Z")
_OFFSET = pl.when(pl.col("offset") < 0).then(pl.lit("-")).otherwise(pl.lit("+")) + (
    (pl.col("offset").abs() * 1000).cast(pl.Datetime("ms")).dt.to_string("%H:%M")
)
_TIME = Entry(
    "time",
    "time",
    "The moment of the decision: in UTC, or with its offset where the patient has their own time"
    " zone. For a row that was imported with a decision index, that index.",
    pl.when(pl.col("zone").is_null() | pl.col("indexed"))
    .then(spell_time(pl.col("at"), pl.col("indexed")))
    .otherwise(_WALL + _OFFSET),
)
_LOCAL = Entry(
    "time.local", "text", "On the patient's own clock.", pl.when(~pl.col("indexed")).then(_WALL)
)


def _full(study: Study) -> Iterator[Entry]:
    yield _PATIENT
    yield Entry("key", "text", "Names the decision among the patient's.", "key")
    yield _TIME
    for name, state in study.reported.items():
        kind = "Baseline" if name in study.baseline else "State"
        meaning = f"{kind}, as reported; blank if it was not."
        yield _variable(name, meaning, f"state.{name}", state)
    yield _action(study)
    meaning = "Of the action that was taken; blank if unknown."
    yield Entry("probability", "number", meaning, "probability")
    yield Entry("available", "boolean", "Whether the patient could be treated.", "available")
    for name, outcome in study.outcome.items():
        yield _variable(name, "Outcome; blank if not reported.", f"outcome.{name}", outcome)
    meaning = "Whether the action reached the patient; blank if not reported."
    yield Entry("delivered", "boolean", meaning, "delivered")
    meaning = "decision: drawn by the service; observation: chosen elsewhere; import: from a file."
    yield Entry("source", "text", meaning, "source")
    yield Entry("withdrawn", "boolean", "The patient has since withdrawn.", "withdrawn")
    yield Entry("excluded", "boolean", "The patient is left out of learning.", "excluded")
    for position, column in enumerate(layout.probabilities(study)):
        value = pl.col("probabilities").list.get(position)
        yield Entry(column, "number", "Of this action, taken or not; blank if unknown.", value)
    for position, column in enumerate(layout.allowed(study), 1):
        value = pl.col("allowed").str.slice(position, 1) == "1"
        yield Entry(column, "boolean", "Whether this action could be chosen at the time.", value)
    for name, variable in study.variables.items():
        if name not in study.reported or study.reported[name].missing != "refuse":
            meaning = "As the policy saw it: a lag, a derived value, or with its stand-in."
            yield _variable(f"input.{name}", meaning, f"inputs.{name}", variable)
    meaning = "The version that served; blank before the first, or if it was not drawn here."
    yield Entry("policy.version", "integer", meaning, "version")
    meaning = "How many fits the patient's own policy had had; blank if they had none."
    yield Entry("policy.personal", "integer", meaning, "personal")
    yield Entry("policy.epsilon", "number", "The weight of the universal policy.", "epsilon")
    yield Entry("study.revision", "integer", "The study's revision at the time.", "revision")
    yield Entry(layout.PAUSED, "boolean", "The study or the patient was paused.", "paused")
    received = spell_time(pl.col("received_at"), pl.lit(False))
    yield Entry("received.at", "time", "When the service stored the row, in UTC.", received)
    yield from _of_protocol(study)


def _of_protocol(study: Study) -> Iterator[Entry]:
    headers, zone = layout.PROTOCOL, pl.col("zone").fill_null(study.timezone)
    if component := component_of(study.name):
        yield Entry(layout.COMPONENT, "text", "The component that decided.", pl.lit(component))
    for factor in study.factors or ():
        levels = {place: one[factor] for place, one in enumerate(study.levels_of)}
        level = pl.col("action").replace_strict(levels)
        yield Entry(f"factors.{factor}", "text", "This factor's level in the action.", level)
    for part, column in layout.MESSAGE.items() if study.banks else ():
        value = pl.col("message").str.json_path_match(f"$.{part}")
        yield Entry(column, "text", f"The {part} of the message; blank if it had none.", value)
    yield _LOCAL
    yield Entry(headers["zone"], "text", "The patient's time zone at that moment.", zone)
    yield Entry(
        headers["pilot"], "boolean", "A pilot's row, which is no part of the trial.", "pilot"
    )
    if study.arms:
        yield _arm(study, headers["arm"])
    given = pl.col("given").replace_strict(dict(enumerate(study.actions)))
    meaning = "What the phone gave instead, if the draw never reached it; otherwise blank."
    yield _variable(headers["given"], meaning, given, Variable(levels=study.actions))
    at = spell_time(pl.col("given_at"), pl.col("indexed"))
    yield Entry(layout.GIVEN_AT, "time", "When it gave that, in UTC.", at)
    if study.derived:
        meaning = "Marks the definitions under which the derived inputs were worked out."
        yield Entry(layout.DERIVATION, "text", meaning, pl.lit(layout.derivation(study)))


def _arm(study: Study, column: str) -> Entry:
    levels = Variable.model_construct(levels=tuple(study.arms))
    return _variable(column, "The arm to which the patient was allocated.", "arm", levels)


_USABLE = pl.col("reason").is_null()


def _filled(column: str, filler: float | str) -> pl.Expr:
    """R's models drop a row with a missing value, even if its weight is 0."""
    return pl.when(_USABLE).then(column).otherwise(pl.col(column).fill_null(pl.lit(filler)))


def _for_mrt(study: Study) -> Iterator[Entry]:
    own = [
        Entry("id", "integer", "The patient, numbered from 1 in this file.", "number"),
        Entry(
            "decision_point",
            "integer",
            "The row's place among the patient's, from 1.",
            pl.int_range(1, pl.len() + 1).over("number"),
        ),
        Entry("treatment", "integer", "1 for any action but the first.", pl.col("action").sign()),
        Entry(
            "treatment_probability",
            "number",
            "P(treatment = 1). Where available is 0 and it is unknown or 1, 0.5 stands in.",
            pl.when(pl.col("chance") < 1).then("chance").otherwise(0.5),
        ),
        Entry("available", "integer", "1 unless reason says why not.", _USABLE.cast(pl.Int8)),
        Entry(
            "utility",
            "number",
            f"{study.utility_expression.text}. Where available is 0, 0 stands in for a blank.",
            _filled("utility", 0),
        ),
        Entry("reason", "text", "Why the row cannot be analysed, if so.", "reason"),
    ]
    own += [_arm(study, "arm")] if study.arms else []
    yield from (*own, _PATIENT, _TIME, _action(study))
    taken, blanks = {entry.column for entry in own}, {"probability": "probability"}
    for table, source, variables in (
        ("state", "inputs", study.variables),
        ("outcome", "outcome", study.outcome),
    ):
        for name, variable in variables.items():
            filler = variable.levels[0] if variable.levels else 0
            header = f"{table}.{name}" if name in taken else name
            meaning = (
                f"{table.title()}; where available is 0, {filler} stands in for a missing one."
            )
            yield _variable(header, meaning, _filled(f"{source}.{name}", filler), variable)
            as_sent = name in study.reported or name in study.outcome
            blanks[header] = f"{table if as_sent else source}.{name}"
    yield _LOCAL
    outcome = Regression(study, study.effects).outcome.text
    meaning = f"{outcome}: what [effects] analyses. It is filled like utility."
    yield Entry("outcome", "number", meaning, _filled("analysed", 0))
    yield from _to_read_back(study, blanks)


def _to_read_back(study: Study, blanks: dict[str, str]) -> Iterator[Entry]:
    """`blanks` has the stored column behind each header in which something may stand in."""
    meaning = "Of the action that was taken; 1 stands in if it is unknown."
    yield Entry("probability", "number", meaning, pl.col("probability").fill_null(1))
    yield Entry(layout.AVAILABLE, "boolean", "Whether the patient could be treated.", "available")
    names = [pl.when(pl.col(one).is_null()).then(pl.lit(header)) for header, one in blanks.items()]
    listed = pl.concat_str(names, separator=" ", ignore_nulls=True).replace("", "none")
    yield Entry(
        layout.FILLED, "text", "The columns in which something stands in for a blank.", listed
    )
    given = pl.coalesce("given", "action").replace_strict(dict(enumerate(study.actions)))
    actions = Variable(levels=study.actions)
    yield _variable(layout.PROTOCOL["given"], "What the phone gave.", given, actions)
    kept = {"key", "source", "withdrawn", layout.PROTOCOL["zone"], layout.DERIVATION}
    kept |= {layout.PAUSED, *layout.allowed(study)}
    yield from (entry for entry in _full(study) if entry.column in kept)


def _with_analysis(study: Study, rows: pl.DataFrame, patients_before: int) -> pl.DataFrame:
    """The rows with their inputs, utility and P(treatment) as an analysis sees them."""
    chain = unroll(study, log := to_log(study, rows))
    back = np.argsort(log.origin)
    chance = 1 - rows["probabilities"].list.first().to_numpy()[log.origin]
    # The taken action's probability settles it only between two. With more it would do so just for
    # the untreated rows, and to keep those alone would bias every effect.
    two = chain.offered[:, 0] & (chain.offered.sum(axis=1) == 2)
    own = np.where(log.action > 0, chain.probability, 1 - chain.probability)
    chance = np.where(two | (chain.offered.sum(axis=1) == 1), own, chance)
    chance = chance.round(15)
    found = analysed(Regression(study, study.effects), log, chain.inputs)
    faults = found.not_drawn | {
        "the other actions' probabilities are unknown": np.isnan(chance),
        "treatment was certain": chance >= 1,
        "treatment had no chance": chance <= 0,
    }
    for cause, faulty in found.incomplete.items():
        faults[cause if study.effects.outcome else cause.replace("outcome", "utility")] = faulty
    reason = np.select(list(faults.values()), list(faults), "")
    return rows.with_columns(
        *(
            spell(variable, chain.inputs[name][back]).alias(f"inputs.{name}")
            for name, variable in study.variables.items()
        ),
        number=pl.col("patient").rle_id() + patients_before + 1,
        chance=pl.Series(chance[back]).fill_nan(None),
        utility=pl.Series(chain.utility[back]).fill_nan(None),
        analysed=pl.Series(found.outcome[back]).fill_nan(None),
        reason=pl.Series(reason[back], dtype=pl.String).replace("", None),
    )
