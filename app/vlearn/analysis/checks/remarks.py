"""The making of a diagnostic, and the thresholds that several checks share."""

from collections.abc import Iterable, Sequence
from typing import get_args

from vlearn.analysis.results.findings import Diagnostic, Severity
from vlearn.reporting import words

FEW_DECISIONS, TOO_FEW_DECISIONS = 30, 5


def ranked(diagnostics: Iterable[Diagnostic]) -> tuple[Diagnostic, ...]:
    """The most severe first, and each only once."""
    distinct = dict.fromkeys(diagnostics)
    return tuple(sorted(distinct, key=lambda one: -get_args(Severity).index(one.severity)))


def note(code: str, message: str) -> Diagnostic:
    return Diagnostic(code=code, severity="note", message=message)


def warning(code: str, message: str) -> Diagnostic:
    return Diagnostic(code=code, severity="warning", message=message)


def listed(names: Sequence[str], last: str = "and") -> str:
    shown = [repr(name) for name in names[:6]] + [f"{len(names) - 6} more"] * (len(names) > 6)
    return words.listed(shown, last)
