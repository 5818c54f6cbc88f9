"""Results as HTML that needs no other file, no script and no server."""

from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from vlearn.reporting import pictures, words
from vlearn.version import __version__

ASSETS = Path(__file__).with_name("assets")


def environment(*folders: Path) -> Environment:
    """The shared templates and those in `folders`. They escape all that they are given."""
    templates = Environment(
        loader=FileSystemLoader([*folders, Path(__file__).with_name("templates"), ASSETS]),
        autoescape=True,
        extensions=["jinja2.ext.do"],
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    templates.globals |= {"pictures": pictures, "release": __version__}
    templates.filters |= {
        function.__name__: function
        for function in (
            words.by_level,
            words.count,
            words.day,
            words.duration,
            words.estimate,
            words.exact,
            words.exact_percent,
            words.listed,
            words.quoted,
            words.label,
            words.moment,
            words.number,
            words.percent,
            words.reading,
            words.sentence,
            words.upper_first,
            words.verdict,
            words.version_name,
            pictures.action_colour,
        )
    }
    return templates


TEMPLATES = environment()


def document(template: str, /, **context: object) -> str:
    """A whole file, from a template that extends document.html."""
    return TEMPLATES.get_template(template).render(context, whole=True)


def fragment(template: str, /, **context: object) -> str:
    """The same content for a notebook's cell, with a style that reaches nothing outside it."""
    return TEMPLATES.get_template(template).render(context, whole=False)
