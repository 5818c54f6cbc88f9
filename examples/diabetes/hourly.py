"""Turn the four streams of the T1D-UOM data set into one row for each patient and hour.

A row has the glucose, steps, carbohydrates and actions of the hour that starts at its time, and
the first three again for the hour before.
"""

from collections import Counter
from pathlib import Path

import polars as pl

from vlearn.errors import InvalidInput

STREAMS = {
    "Glucose": ("bg_ts", "value"),
    "Bolus": ("bolus_ts", "bolus_dose"),
    "Nutrition": ("meal_ts", "carbs_g"),
    "Activity": ("activity_ts", "step_count"),
}
MEASURES = ["glucose", "steps", "carbs"]
ZONE = "Europe/London"
MG_PER_MMOL = 18.016
LOWEST_READING = 2.2  # mmol/L; the sensors report nothing lower
ACTIVE_STEPS = 1000  # in an hour, about ten minutes of walking
VALUE, HOUR = pl.col("value"), ["patient", "hour"]


class Ledger:
    """Counts the rows of each stream, and those that are discarded."""

    def __init__(self) -> None:
        self.counts: dict[str, Counter[str]] = {}

    def open(self, name: str, rows: pl.DataFrame) -> pl.DataFrame:
        self.counts[name] = Counter(total=len(rows))
        return rows

    def discard(self, name: str, rows: pl.DataFrame, faults: dict[str, pl.Expr]) -> pl.DataFrame:
        for reason, faulty in faults.items():
            kept = rows.filter(~faulty.fill_null(False))
            self.counts[name][reason] += len(rows) - len(kept)
            rows = kept
        return rows

    def __str__(self) -> str:
        lines = []
        for name, counts in self.counts.items():
            lost = {why: count for why, count in counts.items() if count and why != "total"}
            kept = counts["total"] - sum(lost.values())
            lines.append(f"{name}: {kept:,} of {counts['total']:,} kept")
            lines += [f"{count:>10,}  {why}" for why, count in lost.items()]
        return "\n".join(lines)


def to_hours(folder: Path) -> tuple[pl.DataFrame, Ledger]:
    ledger = Ledger()
    streams = _clean({name: ledger.open(name, _read(folder, name)) for name in STREAMS}, ledger)

    def hourly(name: str, **sums: pl.Expr) -> pl.DataFrame:
        return streams[name].group_by("patient", hour=pl.col("at").dt.truncate("1h")).agg(**sums)

    hours = streams["Glucose"].select("patient", "day").unique()
    hours = hours.join(pl.DataFrame({"clock": range(24)}), how="cross")
    hours = hours.select("patient", hour=pl.col("day").dt.offset_by(pl.format("{}h", "clock")))
    for part in (
        hourly("Glucose", glucose=VALUE.mean() * MG_PER_MMOL, readings=pl.len()),
        hourly("Activity", steps=VALUE.sum()),
        # A bolus with no dose was still given. A meal with no amount leaves the hour's unknown.
        hourly("Bolus", bolus_minute=pl.col("at").min().dt.minute()),
        hourly("Nutrition", meals=pl.len(), carbs=pl.when(~VALUE.has_nulls()).then(VALUE.sum())),
    ):
        hours = hours.join(part, HOUR, how="left")
    hours = hours.with_columns(carbs=pl.when(pl.col("meals").is_null()).then(0).otherwise("carbs"))

    time = pl.col("hour").dt.replace_time_zone(ZONE, ambiguous="null", non_existent="null")
    faults = {
        "fewer than two glucose readings": pl.col("readings").fill_null(0) < 2,
        "no activity record": pl.col("steps").is_null(),
        "a meal has no carbohydrate amount": pl.col("carbs").is_null(),
        "the clocks changed": time.is_null(),
    }
    hours = ledger.discard("Hours", ledger.open("Hours", hours), faults).select(
        "patient",
        time.alias("time"),
        pl.col(MEASURES).round(1),
        "bolus_minute",
        insulin=pl.col("bolus_minute").is_not_null(),
        food=pl.col("meals").is_not_null(),
        activity=pl.col("steps") >= ACTIVE_STEPS,
    )
    earlier = hours.select(
        "patient", pl.col("time") + pl.duration(hours=1), pl.col(MEASURES).name.suffix("_before")
    )
    hours = hours.join(earlier, ["patient", "time"], how="left")
    lone = {"the hour before was discarded": pl.col("glucose_before").is_null()}
    return ledger.discard("Hours", hours, lone).sort("patient", "time"), ledger


def _read(folder: Path, stream: str) -> pl.DataFrame:
    stamp, amount = STREAMS[stream]
    parts = [
        pl.read_csv(path, infer_schema=False, encoding="utf8-lossy").select(
            patient=pl.lit(path.stem.removeprefix(f"UoM{stream}")),
            # Dates are day first, although the data set's notes say otherwise.
            day=pl.col(stamp).str.head(10).str.to_datetime("%d/%m/%Y", strict=False),
            at=pl.col(stamp).str.head(16).str.to_datetime("%d/%m/%Y %H:%M", strict=False),
            value=pl.col(amount).cast(pl.Float64, strict=False),
            kind=pl.col("activity_type") if stream == "Activity" else None,
        )
        for path in sorted(folder.rglob(f"UoM{stream}*.csv"))
    ]
    if not parts:
        raise InvalidInput(f"{folder} has no UoM{stream}*.csv; give the folder of T1D-UOM")
    return pl.concat(parts)


def _clean(streams: dict[str, pl.DataFrame], ledger: Ledger) -> dict[str, pl.DataFrame]:
    """Sound rows, on the days when all four streams were kept up."""
    patient_day = pl.struct("patient", "day")
    untimed = {"an entry of that day has no time": pl.col("at").has_nulls().over(patient_day)}
    faults = {
        "Glucose": {"the reading is impossible": VALUE.fill_null(0) < LOWEST_READING},
        "Bolus": {"the dose is 0": VALUE == 0},
        "Nutrition": {"the meal has no carbohydrate": VALUE == 0},
        # The watch gives a quarter of an hour one row for each kind of activity, and may revise it.
        "Activity": {
            "it repeats a time and a kind": VALUE.rank("ordinal", descending=True).over(
                "patient", "at", "kind"
            )
            > 1
        },
    }
    streams = {
        name: ledger.discard(name, rows, untimed | faults[name]) for name, rows in streams.items()
    }
    # A day with no bolus or no meal on record was not written down, and is no day without them.
    days = pl.concat([rows.select(patient_day).unique() for rows in streams.values()]).to_series()
    whole = days.value_counts().filter(count=len(streams)).to_series().implode()
    partial = {"another stream has nothing on that day": ~patient_day.is_in(whole)}
    return {name: ledger.discard(name, rows, partial) for name, rows in streams.items()}
