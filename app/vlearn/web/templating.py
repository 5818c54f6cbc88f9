"""The pages' templates, beside those that they share with the reports."""

import re
import secrets
from datetime import UTC, datetime
from functools import cache, partial
from pathlib import Path
from urllib.parse import quote
from zoneinfo import available_timezones

from cronsim import CronSim
from jinja2 import pass_context
from jinja2.runtime import Context

from vlearn.analysis.results.answers import answers
from vlearn.reporting.html import environment
from vlearn.study.spec.cron import standard
from vlearn.web import curves, timeline
from vlearn.web.forms import field_value, in_plain_words


def patient_path(name: str, study: str) -> str:
    # A browser would take a name of dots for a folder. No name ends in a space, so one is added.
    return f"/studies/{study}/patients/{quote(name if name.strip('.') else f'{name} ', safe='')}"


@pass_context
def _patient_link(page: Context, name: str) -> str:
    return f"{page['root']}{patient_path(name, page['study'].name)}"


@cache
def _zones() -> list[str]:
    regions = r"(Africa|America|Antarctica|Asia|Atlantic|Australia|Europe|Indian|Pacific)/"
    return ["UTC", *sorted(one for one in available_timezones() if re.match(regions, one))]


def _cron_in_words(line: str) -> str:
    words = CronSim(standard(line), datetime(2024, 1, 1, tzinfo=UTC)).explain()
    return words[0].lower() + words[1:]


templates = environment(Path(__file__).with_name("templates"))
templates.globals |= {"curves": curves, "timeline": timeline, "zones": _zones}
templates.globals |= {"new_key": partial(secrets.token_urlsafe, 16)}
templates.filters |= {
    "patient_link": _patient_link,
    "answers": answers,
    "cron_in_words": _cron_in_words,
}
templates.filters |= {"in_plain_words": in_plain_words, "field_value": field_value}
