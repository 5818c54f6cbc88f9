"""A document of headings and paragraphs, as Markdown or as HTML."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from vlearn.reporting.html import document


@dataclass(frozen=True)
class Outline:
    title: str
    opening: str
    sections: Mapping[str, Sequence[str]]

    def markdown(self) -> str:
        blocks = [f"# {_plain(self.title)}", _plain(self.opening)]
        for title, texts in self.sections.items():
            blocks += [f"## {_plain(title)}", *map(_plain, texts)]
        return "\n\n".join(blocks) + "\n"

    def html(self) -> str:
        return document("outline.html", outline=self)


def _plain(text: str) -> str:
    """A product or a comparison in an expression is no markup."""
    return re.sub(r"([\\`]|\*(?! )|<(?![ =]))", r"\\\1", " ".join(text.split()))
