"""From a study and its data to a policy, and an honest account of it."""

from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vlearn.analysis.fitting.progress import progress
from vlearn.analysis.fitting.summarize import explained, summarize
from vlearn.analysis.learn import learn
from vlearn.analysis.policies.policy import Policy
from vlearn.analysis.results.answers import answers
from vlearn.analysis.results.summary import Summary, Value
from vlearn.analysis.sample import Sample, read
from vlearn.analysis.valuing import Valuer
from vlearn.reporting import html
from vlearn.reporting.trends import trends
from vlearn.study import Log, Study, unroll

if TYPE_CHECKING:
    import polars as pl


@dataclass(frozen=True, repr=False)
class Result:
    """A learned policy and what is known of it. In a notebook it shows as its report.

    Example:
        >>> import vlearn
        >>> log = vlearn.play(None, "toy", patients=25, decisions=24)
        >>> result = vlearn.fit(log.study, log)
        >>> result.frame().columns
        ['policy', 'value', 'low', 'high', 'gain', 'gain_low', 'gain_high']
    """

    policy: Policy
    summary: Summary
    _log: Log | None = field(default=None, compare=False)

    @property
    def value(self) -> Value:
        """The policy's discounted value, on held-out patients, with its 95% interval."""
        return self.summary.value

    def frame(self) -> "pl.DataFrame":
        """Each policy's value, and the learned one's gain over it, as a polars frame."""
        return self.summary.frame()

    def html(self) -> str:
        """The report, as a page that needs no other file and names no patient."""
        return html.document("fit.html", **self._report())

    def save(self, folder: str | PathLike[str]) -> None:
        """Write policy.json, summary.json, summary.txt and report.html into a folder."""
        (folder := Path(folder)).mkdir(parents=True, exist_ok=True)
        self.policy.save(folder / "policy.json")
        for name, text in {
            "summary.json": f"{self.summary.model_dump_json(indent=2)}\n",
            "summary.txt": f"{self.summary}\n",
            "report.html": self.html(),
        }.items():
            (folder / name).write_text(text, encoding="utf-8")

    def __repr__(self) -> str:
        return repr(self.summary)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds no patient's rows."""
        return Result, (self.policy, self.summary)

    def _repr_html_(self) -> str:
        return html.fragment("fit.html", **self._report())

    def _report(self) -> dict[str, object]:
        study, summary = self.policy.study, self.summary
        charts = trends(unroll(study, self._log), study.timezone) if self._log else []
        return {"study": study, "summary": summary, "answers": answers(summary), "trends": charts}


def fit(study: Study | str | PathLike[str], data: Any, *, component: str | None = None) -> Result:
    """Learn a policy from logged decisions, and value it on patients that it has not seen.

    Args:
        study: A study, or the path of its file.
        data: A path, a pandas or polars frame, a dict of columns, or what `vlearn.play` returns.
        component: Which to fit, if the study has several.

    Returns:
        The `policy`, and a `summary` with its value, its gains and the diagnostics.

    Raises:
        InvalidInput: The study or the data cannot be read; the message names the place.
        NotEnoughData: Too few rows can be used; the message counts those left out, by cause.

    Example:
        >>> import vlearn
        >>> log = vlearn.play(None, "toy", patients=25, decisions=24)
        >>> result = vlearn.fit(log.study, log)
        >>> result.summary.beats_start
        True
        >>> result.policy.probabilities({"s1": [2.0], "s2": [-2.0]}).round(2).tolist()
        [[0.05, 0.95]]
    """
    study = Study.of(study, component)
    with progress() as next_step:
        log = read(study, data)
        sample = Sample.of(study, log)
        next_step()
        learned = learn(sample, cross_fit=True)
        next_step()
        summary, _ = summarize(Valuer(sample), learned)
        next_step()
        return Result(learned.policy, explained(summary, sample, learned), log)
