"""What a fit and an evaluation return: their figures, which print and render as HTML."""

from typing import TYPE_CHECKING

from vlearn.analysis.results.findings import Appraisal, Findings
from vlearn.analysis.results.findings import Comparison as Comparison
from vlearn.analysis.results.findings import Dependence as Dependence
from vlearn.analysis.results.findings import Diagnostic as Diagnostic
from vlearn.analysis.results.findings import Rows as Rows
from vlearn.analysis.results.findings import Value as Value
from vlearn.analysis.results.text import brief, headline, summary_text, valuation_text

if TYPE_CHECKING:
    import polars as pl


class Summary(Findings):
    """All that is known of one fit. `print` it to read it.

    Example:
        >>> import vlearn
        >>> log = vlearn.play(None, "toy", patients=25, decisions=24)
        >>> summary = vlearn.fit(log.study, log).summary
        >>> summary.beats_start, summary.frame()["policy"].to_list()
        (True, ['learned', 'start', 'logged', 'always none', 'always treat'])
    """

    def frame(self) -> "pl.DataFrame":
        """Each policy's value, and the learned one's gain over it, with 95% intervals."""
        import polars as pl

        def figures(value: Value | None, *names: str) -> dict[str, float | None]:
            parts = (value.estimate, value.low, value.high) if value else [None] * 3
            return dict(zip(names, parts, strict=True))

        own = Comparison(name="learned", value=self.value, difference=None)
        return pl.DataFrame(
            {"policy": name}
            | figures(one.value, "value", "low", "high")
            | figures(one.difference, "gain", "gain_low", "gain_high")
            for name, one in [("learned", own), *self.others]
        )

    def __str__(self) -> str:
        return summary_text(self)

    def __repr__(self) -> str:
        return brief(self)


class Valuation(Appraisal):
    """What `evaluate` returns: a value, and what it rests on. `print` it to read it."""

    def __str__(self) -> str:
        return valuation_text(self)

    def __repr__(self) -> str:
        doubts = sum(one.severity != "note" for one in self.diagnostics)
        return f"<{headline(self)}{f'; warnings: {doubts}' * bool(doubts)}>"
