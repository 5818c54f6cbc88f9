import re
from xml.etree import ElementTree
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vlearn.reporting.charts import (
    Axis,
    Estimate,
    Mark,
    Series,
    bar_chart,
    interval_chart,
    line_chart,
    save,
)
from vlearn.reporting.charts.axes import Scale


def parse(chart):
    return ElementTree.fromstring(chart.__html__())


@settings(max_examples=40)
@given(st.lists(st.tuples(st.floats(), st.floats()), max_size=6), st.text())
def test_any_numbers_and_any_text_make_well_formed_svg(points, name):
    x, y = zip(*points, strict=True) if points else ((), ())
    rows, axis = [Estimate(name, a, b, b, name) for a, b in points], Axis(name)
    for chart in (
        line_chart(name, [Series(name, x, y, y, y)], axis, axis, marks=[Mark(0, name)]),
        interval_chart(name, rows, axis),
        bar_chart(name, rows, axis),
    ):
        for element in parse(chart).iter():
            assert element.tag in ("svg", "g", "text", "title", "line", "path", "rect", "circle")
            places = [one for key, one in element.items() if key != "aria-label"]
            assert not re.search("nan|inf", " ".join(places))


def test_points_land_where_the_axes_say_and_a_gap_stays_a_gap():
    series = Series("", [0, 1, 2, 3, 4], [0, 10, None, 5, 10])
    chart = line_chart("t", [series], Axis("x"), Axis("y"), height=100)
    assert parse(chart).find("svg/path").get("d") == "M0.0,100.0 250.0,0.0M750.0,50.0 1000.0,0.0"


@pytest.mark.parametrize(
    ("axis", "values", "labels"),
    [
        (Axis(""), [-0.13, 0.27], "−0.2 −0.1 0.0 0.1 0.2 0.3"),
        (Axis("", "percent", include=[0]), [0.31], "0% 10% 20% 30% 40%"),
        (Axis("", "whole"), [0, 2], "0 1 2"),
        (Axis(""), [0, 18_000], "0 5k 10k 15k 20k"),
        # From 22:00 on 1 January 2026 in Tokyo, for ten hours.
        (
            Axis("", "time", zone=ZoneInfo("Asia/Tokyo")),
            [1767272400, 1767308400],
            "2 Jan 03:00 06:00",
        ),
    ],
)
def test_ticks_are_round(axis, values, labels):
    assert " ".join(label for _, label in Scale.of(axis, values, widen=True).ticks) == labels


def test_a_saved_file_holds_every_chart(tmp_path):
    charts = [bar_chart(title, [Estimate("a", 1)], Axis("x")) for title in ("ε", "<two>", "3")]
    save(tmp_path / "plot.svg", *charts, columns=2)
    root = ElementTree.parse(tmp_path / "plot.svg").getroot()
    assert [one.text for one in root.findall("{*}text")] == ["ε", "<two>", "3"]


def test_a_readout_keeps_its_value_whole():
    series = [Series("a very long name of an action " * 3, [100.6], [0.25])]
    chart = line_chart("t", series, Axis("Day", "whole"), Axis("p", "percent")).__html__()
    assert ">25%</text>" in chart and ">Day: 100.6</text>" in chart
