"""The pages' templates, beside those that they share with the reports."""

from pathlib import Path
from urllib.parse import quote

from vlearn.analysis.answers import answers
from vlearn.reporting.html import environment


def patient_path(name: str, study: str) -> str:
    # A browser would take a name of dots for a folder. No name ends in a space, so one is added.
    return f"/studies/{study}/patients/{quote(name if name.strip('.') else f'{name} ', safe='')}"


templates = environment(Path(__file__).with_name("templates"))
templates.filters |= {"patient_path": patient_path, "answers": answers}
