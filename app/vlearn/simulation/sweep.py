"""Rehearsals over a range of effects and sizes, side by side."""

from os import PathLike

from vlearn.reporting.charts import Axis, Chart, Estimate, interval_chart, save
from vlearn.reporting.estimates import Frozen
from vlearn.reporting.tables import Table, paragraphs
from vlearn.reporting.words import count
from vlearn.simulation.pilot.likeness import Likeness
from vlearn.simulation.results import report
from vlearn.simulation.results.scores import Scores


class Point(Frozen):
    effect_scale: float | None
    """None for a world that has no such dial."""
    rehearsal: Scores

    @property
    def name(self) -> str:
        scale = [] if self.effect_scale is None else [f"effect × {self.effect_scale:g}"]
        return ", ".join([count(self.rehearsal.plan.patients, "patient"), *scale])


class Sweep(Frozen):
    likeness: Likeness | None
    points: tuple[Point, ...]

    def report(self, path: str | PathLike[str]) -> None:
        """As SVG: each method's power and gain at each point."""
        save(path, *self._charts(), columns=2)

    def _charts(self) -> list[Chart]:
        power, gain = list[Estimate](), list[Estimate]()
        for point in self.points:
            for score in point.rehearsal.scores:
                name, pen = f"{report.name_of(score)}, {point.name}", report.LOOKS[score.method][1]
                for rows, mean in ((power, score.power), (gain, score.gain)):
                    if mean:
                        rows.append(Estimate(name, mean.estimate, mean.low, mean.high, colour=pen))
        return [
            interval_chart("Power of [effects]", power, Axis("Power", "percent"), reference=0.8),
            interval_chart("Gain over fixed randomization", gain, Axis("Utility"), reference=0),
        ]

    def _powers(self) -> Table | None:
        first = self.points[0].rehearsal.scores
        rows = [
            [point.name, *(report.share(one.power) for one in point.rehearsal.scores)]
            for point in self.points
        ]
        shown = [0, *(n + 1 for n in range(len(first)) if any(row[n + 1] for row in rows))]
        header, *rows = (
            [row[n] for n in shown] for row in [["", *map(report.name_of, first)], *rows]
        )
        title = "Power of the [effects] analysis, with 95% intervals"
        return Table(title, header, rows) if len(rows) > 1 and len(header) > 1 else None

    def __str__(self) -> str:
        notes = dict.fromkeys(one for point in self.points for one in report.notes(point.rehearsal))
        return paragraphs(
            self.likeness.table().lines() if self.likeness else [],
            *([report.figures(point.rehearsal, point.effect_scale)] for point in self.points),
            powers.lines() if (powers := self._powers()) else [],
            notes,
        )
