"""The templates, which escape all that they are given."""

from pathlib import Path
from urllib.parse import quote

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from vlearn.web import pictures, words

ASSETS = Path(__file__).with_name("assets")


def patient_path(name: str, study: str) -> str:
    # A browser would take a name of dots for a folder. No name ends in a space, so one is added.
    return f"/studies/{study}/patients/{quote(name if name.strip('.') else f'{name} ', safe='')}"


templates = Environment(
    loader=FileSystemLoader([Path(__file__).with_name("templates"), ASSETS]),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
templates.globals["pictures"] = pictures
templates.filters |= {
    function.__name__: function
    for function in (
        words.count,
        words.estimate,
        words.label,
        words.moment,
        words.number,
        words.percent,
        words.sentence,
        words.verdict,
        words.version_name,
        pictures.action_colour,
        patient_path,
    )
}
