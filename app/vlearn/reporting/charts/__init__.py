"""Small SVG charts. They stretch to the width of a page while their text keeps its size."""

from vlearn.reporting.charts.axes import Axis
from vlearn.reporting.charts.lines import Mark, Series, Shade, line_chart, unbroken
from vlearn.reporting.charts.rows import Estimate, bar_chart, interval_chart
from vlearn.reporting.charts.svg import GREY, Chart, colour, save

__all__ = [
    "GREY",
    "Axis",
    "Chart",
    "Estimate",
    "Mark",
    "Series",
    "Shade",
    "bar_chart",
    "colour",
    "interval_chart",
    "line_chart",
    "save",
    "unbroken",
]
