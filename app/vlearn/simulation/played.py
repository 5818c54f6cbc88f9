"""The log of a simulated trial."""

from collections import defaultdict
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np

from vlearn.arrays import Floats
from vlearn.decision.messages import Used, choose
from vlearn.messages import Message
from vlearn.reporting.words import count
from vlearn.study import Study, Variable, resolve
from vlearn.study.components import component_of
from vlearn.study.data.roster import TrialLog, roster_of
from vlearn.study.spec.variables import to_values

if TYPE_CHECKING:
    import polars as pl


@dataclass(frozen=True, kw_only=True, repr=False)
class Played(TrialLog):
    """The decisions of simulated patients. `vlearn.fit` and `vlearn.effects` read it as it is.

    Attributes:
        utility: Of each decision, whether its outcome was reported or not. Rows are in the order
            of patient and then time, and `patient` has each row's position in `patients`.

    Example:
        >>> import vlearn
        >>> log = vlearn.play(None, "toy", patients=10, decisions=20)
        >>> len(log), log.utility.shape
        (200, (200,))
    """

    study: Study
    utility: Floats

    def frame(self) -> "pl.DataFrame":
        """The log as a table, under the headers of the service's export.

        Returns:
            A polars frame with a row for each decision, and its `utility`.

        Example:
            >>> import vlearn
            >>> vlearn.play(None, "toy").frame().columns[:6]
            ['patient', 'time', 's1', 's2', 'action', 'probability']
        """
        import polars as pl

        from vlearn.tables.export import spell, spell_time
        from vlearn.tables.parsing import layout

        study = self.study
        columns = {
            "patient": pl.Series(self.patients).gather(self.patient),
            "time": (self.time * 1e6).round().astype(np.int64),
            **{name: spell(one, self.state[name]) for name, one in study.reported.items()},
            "action": spell(Variable(levels=study.actions), self.action.astype(float)),
            "probability": self.probability,
            "available": self.available,
            **{name: spell(one, self.outcome[name]) for name, one in study.outcome.items()},
            **{f"input.{name}": spell(Variable(), one) for name, one in self.recorded.items()},
            "source": np.full(len(self), "decision"),
            "withdrawn": self.withdrawn,
            **dict(zip(layout.allowed(study), self.allowed.T[1:], strict=True)),
        }
        if self.recorded:
            columns[layout.DERIVATION] = np.full(len(self), layout.derivation(study))
        labels = {"zone": pl.Series(self.zones).gather(self.zone)}
        if study.arms:
            labels["arm"] = pl.Series(list(study.arms)).gather(self.arm)
        for key, column in labels.items():
            (header,) = layout.PLAYED[key]
            columns[layout.PROTOCOL[key] if header in columns else header] = column
        if component := component_of(study.name):
            columns[layout.COMPONENT] = np.full(len(self), component)
        for factor in study.factors or ():
            columns[f"factors.{factor}"] = np.array([one[factor] for one in study.levels_of])[
                self.action
            ]
        if study.banks:
            sent = self._messages()
            for part, header in layout.MESSAGE.items():
                columns[header] = pl.Series(
                    [one and getattr(one, part) for one in sent], dtype=pl.String
                )
        roster = roster_of(study, self)
        for name, values in roster.followup.items():
            columns[f"followup.{name}"] = spell(study.followup[name], values[roster.places(self)])
        columns.setdefault("utility", pl.Series(self.utility).fill_nan(None))
        return pl.DataFrame(columns).with_columns(time=spell_time(pl.col("time"), pl.lit(False)))

    def save(self, path: str | PathLike[str]) -> None:
        """Write `frame()` as a CSV file, which `vlearn fit`, `effects` and `import` read.

        Args:
            path: Where to write.

        Raises:
            OSError: The file cannot be written.

        Example:
            >>> import tempfile, vlearn
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     vlearn.play(None, "toy").save(f"{folder}/log.csv")
        """
        self.frame().write_csv(str(path))

    def _messages(self) -> list[Message | None]:
        """A world does not read the texts, so they are chosen only when they are asked for."""
        study, inputs, rng = self.study, resolve(self.study, self), np.random.default_rng(0)
        used: dict[int, Used] = defaultdict(dict)
        return [
            choose(
                study,
                action,
                to_values(study.before, inputs, row),
                used[patient],
                lambda _: rng.random(),
            )
            for row, (patient, action) in enumerate(zip(self.patient, self.action, strict=True))
        ]

    def __repr__(self) -> str:
        known = self.utility[np.isfinite(self.utility)]
        size = f"{count(len(self.patients), 'patient')}, {count(len(self), 'decision')}"
        mean = f", mean utility {known.mean():.4g}" if len(known) else ""
        return "\n".join([f"<Played {self.study.name}: {size}{mean}>", *self.notes])
