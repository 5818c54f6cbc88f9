"""The diabetes case study, from the raw files of T1D-UOM to its tables.

python examples/diabetes/run.py FOLDER [--out DIR]

Data: Alsuhaymi et al. (2025), doi:10.5281/zenodo.15169263, CC BY 4.0.
"""

import argparse
import sys
from pathlib import Path

import polars as pl
from hourly import to_hours

import vlearn

HERE = Path(__file__).parent
# The first is the paper's example. None has eaten, walked or had a bolus for some hours.
PATIENTS = {
    "glucose": [229, 110, 62],
    "glucose_lag1": [283, 110, 80],
    "steps": [0, 0, 0],
    "carbs": [0, 0, 0],
}
HOUR_BEFORE = {name: f"{name}_before" for name in ("glucose", "steps", "carbs")}
SAFEGUARDS_REMOVED = {
    "no rules": {"rules": None},
    "no rules, state from the hour before": {"rules": None, "columns": HOUR_BEFORE},
}


def interval(value) -> str:
    return f"{value.estimate:.2f} ({value.low:.2f} to {value.high:.2f})"


def show(title: str, rows: list[dict[str, object]]) -> None:
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    print(f"\n{title}\n")
    for line in lines:
        print("|", " | ".join(map(str, line)), "|")


def doubts(result: vlearn.Result) -> str:
    found = result.summary.diagnostics
    codes = (one.code for one in found if one.severity != "note" or one.code == "weak_signal")
    return ", ".join(dict.fromkeys(codes))


def values(result: vlearn.Result) -> dict[str, object]:
    logged = result.summary.logged
    return {
        "Learned": interval(result.value),
        "Observed": interval(logged.value),
        "Gain": interval(logged.difference),
        "Diagnostics": doubts(result),
    }


def analyse(name: str, data: Path, discounts: list[float]) -> None:
    study, results = vlearn.Study.load(HERE / f"{name}.toml"), {}
    for discount in discounts:
        result = results[discount] = vlearn.fit(study.amended({"discount": discount}), data)
        result.policy.save(data.with_name(f"{name}-{discount}.json"))
        data.with_name(f"{name}-{discount}.txt").write_text(f"{result.summary}\n", encoding="utf-8")
    show(f"{name}: values", [{"Discount": key} | values(one) for key, one in results.items()])
    offered = {key: one.policy.probabilities(PATIENTS) for key, one in results.items()}
    rows = [
        {"Action": action}
        | {
            f"Glucose {glucose}": " / ".join(f"{one[row, column]:.2f}" for one in offered.values())
            for row, glucose in enumerate(PATIENTS["glucose"])
        }
        for column, action in enumerate(study.actions)
    ]
    show(f"{name}: probabilities at discounts {' / '.join(map(str, discounts))}", rows)


def remove_safeguards(data: Path) -> None:
    study, rows = vlearn.Study.load(HERE / "insulin.toml"), []
    for label, changes in SAFEGUARDS_REMOVED.items():
        result = vlearn.fit(study.amended(changes), data)
        chances = zip(PATIENTS["glucose"], result.policy.probabilities(PATIENTS)[:, 1], strict=True)
        offered = {f"P(insulin) at {glucose}": f"{chance:.2f}" for glucose, chance in chances}
        rows.append({"Change": label} | offered | {"Diagnostics": doubts(result)})
    show(f"insulin without its safeguards, at discount {study.discount}", rows)


def check_records(hours: pl.DataFrame) -> None:
    """Rises in glucose that the recorded actions cannot have caused."""
    earlier = hours.select("patient", pl.col("time") + pl.duration(hours=1), ate_before="food")
    hours = hours.join(earlier, ["patient", "time"], how="left")
    unfed = (pl.col("glucose_before") <= 70) & ~pl.col("ate_before") & ~pl.col("food")
    groups = {
        "No bolus": ~pl.col("insulin"),
        "First bolus in the last 15 minutes": pl.col("bolus_minute") >= 45,
        "After an hour at or below 70, with no meal on record in either": unfed,
    }
    rise, rows = pl.col("glucose") - pl.col("glucose_before"), []
    for label, chosen in groups.items():
        count, mean = hours.filter(chosen).select(pl.len(), rise.mean()).row(0)
        rows.append({"Hours": label, "Count": f"{count:,}", "Change in mg/dL": f"{mean:+.1f}"})
    show("Mean glucose against that of the hour before", rows)


def main() -> None:
    parser = argparse.ArgumentParser(description="The diabetes case study on T1D-UOM.")
    parser.add_argument("folder", type=Path, help="has the UoM*.csv files, at any depth")
    parser.add_argument("--out", type=Path, default=Path("diabetes-results"))
    parser.add_argument("--discounts", type=float, nargs="+", default=[0.7, 0.8, 0.9])
    options = parser.parse_args()
    hours, ledger = to_hours(options.folder)
    print(ledger)
    options.out.mkdir(parents=True, exist_ok=True)
    data = options.out / "hourly.csv"
    hours.write_csv(data, datetime_format="%Y-%m-%dT%H:%M%:z")
    for name in ("insulin", "combined"):
        analyse(name, data, options.discounts)
    remove_safeguards(data)
    check_records(hours)
    print(f"\nThe hourly rows, the policies and their summaries are in {options.out}")


if __name__ == "__main__":
    try:
        main()
    except (vlearn.VlearnError, OSError) as error:
        sys.exit(f"error: {error}")
