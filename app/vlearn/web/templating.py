"""The pages' templates, beside those that they share with the reports."""

from pathlib import Path
from urllib.parse import quote

from jinja2 import pass_context
from jinja2.runtime import Context

from vlearn.analysis.results.answers import answers
from vlearn.reporting.html import environment
from vlearn.web import curves, timeline


def patient_path(name: str, study: str) -> str:
    # A browser would take a name of dots for a folder. No name ends in a space, so one is added.
    return f"/studies/{study}/patients/{quote(name if name.strip('.') else f'{name} ', safe='')}"


@pass_context
def _patient_link(page: Context, name: str) -> str:
    return f"{page['root']}{patient_path(name, page['study'].name)}"


templates = environment(Path(__file__).with_name("templates"))
templates.globals |= {"curves": curves, "timeline": timeline}
templates.filters |= {"patient_link": _patient_link, "answers": answers}
