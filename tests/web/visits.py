"""A study with awkward names, and a visitor to its pages in this process."""

import asyncio
import re
from html.parser import HTMLParser
from urllib.parse import urljoin

import httpx

from tests.harness.trials import SIMPLE, create, refit, run_hours
from vlearn.api.app import create_app
from vlearn.service.access import COMMAND_LINE
from vlearn.service.fitting import versions
from vlearn.web.site import with_pages

SCRIPT = "<script>alert(\"x\")</script> & 'more'"
PATIENTS = (SCRIPT, "a/b?c#d%", "..", "Zoë", *"efghijkl")
STUDY = SIMPLE | {
    "state": {
        "x": {"unit": "<b>units", "min": -9, "max": 9},
        "place": {"levels": [SCRIPT, "two  spaces"], "missing": SCRIPT},
    },
    "rules": {"treat": {"when": "x > -2"}},
    "learning": {"automatic": False, "promote": "manual"},
}


def begin(service, name):
    """A study with enough data for a fit. Treatment helps where x is positive."""
    create(service, **STUDY | {"name": name})
    run_hours(service, range(20), PATIENTS, name)


def populate(service):
    """The study `simple`, in which version 1 serves."""
    begin(service, "simple")
    versions.activate(service, COMMAND_LINE, "simple", refit(service).version)
    run_hours(service, range(20, 24), PATIENTS)


class Visitor:
    """Keeps cookies as a browser does, and follows no redirect."""

    def __init__(self, service, token=None, address="http://pages.test"):
        self.app, self.address = with_pages(create_app(service)), address
        self.cookies = httpx.Cookies()
        if token:
            self.cookies.set("vlearn", token)

    def request(self, method, path, **options):
        async def send():
            transport = httpx.ASGITransport(self.app)
            async with httpx.AsyncClient(
                transport=transport, base_url=self.address, cookies=self.cookies
            ) as client:
                reply = await client.request(method, path, **options)
                self.cookies = client.cookies
                return reply

        reply = asyncio.run(send())
        if "location" in reply.headers:  # They are relative, so that a proxy may add a prefix.
            reply.headers["location"] = urljoin(path, reply.headers["location"])
        return reply

    def get(self, path):
        return self.request("GET", path)

    def proof(self, study="simple"):
        page = self.get(f"/studies/{study}/tokens").text
        page += self.get(f"/studies/{study}/what-if").text
        return re.search(r'name="proof" value="(\w+)"', page)[1]

    def submit(self, path, files=None, **fields):
        data = {"proof": self.proof(path.split("/")[2]), **fields}
        return self.request("POST", path, data=data, files=files)

    def open_form(self, path, action):
        """A page's form as it is now. Call the result to send it, with some fields filled in."""
        return self.form_in(self.get(path), action)

    def form_in(self, reply, action):
        address, fields = Document(reply.text).form(action)
        target = urljoin(reply.url.raw_path.decode(), address)
        return lambda files=None, **typed: self.request(
            "POST", target, data=fields | typed, files=files
        )

    def read(self, path):
        reply = self.get(path)
        assert reply.status_code == 200, path
        return Document(reply.text)


class Document(HTMLParser):
    """A page's `text`, and its `elements` as (tag, attributes)."""

    def __init__(self, html):
        super().__init__()
        self.elements, self._parts = [], []
        self.feed(html)
        self.text = " ".join("".join(self._parts).split())

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))
        self._parts.append(" " * (tag not in ("a", "strong")))

    def handle_data(self, data):
        self._parts.append(data)

    def form(self, action):
        """The address of the form whose action ends so, and what its inputs hold."""
        forms = [n for n, (tag, _) in enumerate(self.elements) if tag == "form"]
        posted = [n for n in forms if self.elements[n][1].get("method") == "post"]
        [first] = [n for n in posted if self.elements[n][1]["action"].endswith(action)]
        inside = self.elements[first : min([n for n in forms if n > first], default=None)]
        inputs = [one for tag, one in inside if tag == "input" and one.get("type") != "checkbox"]
        return inside[0][1]["action"], {
            one["name"]: one["value"] for one in inputs if "value" in one
        }

    def all(self, tag):
        return [attributes for name, attributes in self.elements if name == tag]


def crawl(visitor, start, most_patients=4):
    """Every page that links lead to, but only some patients' and some orders of a list."""
    pages, waiting, names = {}, [start], set()
    while waiting:
        path = waiting.pop(0)
        if name := re.search(r"/patients/([^/?]+)", path):
            if len(names | {name[1]}) > most_patients:
                continue
            names.add(name[1])
        alike = sum(one.startswith(path.partition("?")[0] + "?") for one in pages)
        if path not in pages and re.match(r"/studies/(?!.*/report$)", path) and alike < 3:
            pages[path] = visitor.read(path)
            waiting += [urljoin(path, a["href"]).partition("#")[0] for a in pages[path].all("a")]
    return pages


def assert_sound(page):
    """No element came from a user's text, all is from here, and each control has a name."""
    assert not page.all("b")
    assert all(one.get("src", "").lstrip("./").startswith("assets/") for one in page.all("script"))
    for tag, attributes in page.elements:
        assert not any(name == "style" or name.startswith("on") for name in attributes)
        assert not any("//" in attributes.get(name, "") for name in ("href", "src", "action"))
        assert not re.search(r"\b(nan|inf)\b", " ".join(map(str, attributes.values()))), tag
    assert all(one["aria-label"] for one in page.all("svg") if one.get("class") == "chart")
    assert not re.search(r"\b(nan|None)\b", page.text)
