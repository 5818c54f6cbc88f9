"""A fit as one HTML file that needs nothing else."""

from importlib.metadata import version

from vlearn.analysis.fit import Result
from vlearn.analysis.text import INTERVALS
from vlearn.analysis.trends import trends
from vlearn.study import Log
from vlearn.study.chain import unroll
from vlearn.web.templating import templates


def report(result: Result, log: Log) -> str:
    """`log` is the data that the fit was given. The report names no patient."""
    study = result.policy.study
    return templates.get_template("report.html").render(
        study=study,
        summary=result.summary,
        trends=trends(unroll(study, log), study.timezone),
        intervals=INTERVALS,
        release=version("vlearn"),
    )
