"""A chart's values, which show under the pointer or the keyboard's focus with no script."""

from collections.abc import Sequence

from markupsafe import Markup

from vlearn.reporting.charts.svg import INK, LEFT, LETTER, NARROWEST, RIGHT, percent, tag, text

LINE = 16
HIGHEST = -40  # above the chart there is always a heading to cover


def readout(lines: Sequence[str], share: float, bottom: float, *targets: Markup) -> Markup:
    """A box of `lines` that ends at `bottom`, `share` of the way across, while a target is touched.

    It is drawn transparent, and the style sheet's `.point` rule reveals it.
    """
    width = min(LETTER * max(map(len, lines)) + 12, NARROWEST)
    height = LINE * len(lines) + 8
    # It slides from the chart's left edge to its right, and so never leaves a narrow page.
    left = -LEFT * (1 - share) + RIGHT * share - width * share
    left = min(max(left, -width), 0) if width < NARROWEST - LEFT - RIGHT else left
    top = max(bottom - height, HIGHEST)
    box = [
        tag("rect", x=left, width=width, height=height, rx=5, fill=INK),
        *(
            text(line, width - 11, x=left + 8, y=LINE * (row + 1), font_weight=400 if row else 600)
            for row, line in enumerate(lines)
        ),
    ]
    look = {"overflow": "visible", "fill": "#fff", "pointer_events": "none"}
    named = {"class": "point", "role": "img", "aria_label": "; ".join(lines), "tabindex": 0}
    return tag(
        "g", [*targets, tag("svg", box, x=percent(share), y=top, **look)], opacity=0, **named
    )


def labelled(name: str, value: str) -> str:
    """A name and its value, on two lines if the name would push the value out of the box."""
    if not name:
        return value
    fits = LETTER * len(f"{name}: {value}") + 12 <= NARROWEST
    return f"{name}: {value}" if fits else f"{name}:\n{value}"


def target(start: float, end: float, top: float, height: float) -> Markup:
    """What the pointer must touch: from one share of the width to another."""
    place = {"x": percent(start), "width": percent(end - start), "y": top, "height": height}
    return tag("rect", fill=INK, fill_opacity=0.05, **place)
