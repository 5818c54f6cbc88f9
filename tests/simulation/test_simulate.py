import json
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import stats
from typer.testing import CliRunner

from vlearn.cli.main import app
from vlearn.errors import InvalidInput
from vlearn.simulation.worlds import WORLDS

EXAMPLES = Path(__file__).parents[2] / "examples"
STUDY = 'name = "mine"\nactions = ["none", "treat"]\n[state]\nx = { max = 5 }\n'
WORLD = """import numpy as np

class Mine:
    def start(self, patients, rng):
        return {"x": np.zeros(patients)}

    def step(self, actions, rng):
        x = np.zeros(len(actions))
        return {"x": x}, {"utility": 3.0 * actions}
"""


@pytest.fixture
def simulate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    Path("study.toml").write_text(STUDY)
    Path("world.py").write_text(WORLD)

    def run(line, *more):
        arguments = ["simulate", "--processes=1", "--replicates=2", *line.split(), *more]
        return CliRunner().invoke(app, arguments, catch_exceptions=False)

    return run


def test_the_example_gives_a_table_a_plot_and_progress(simulate):
    result = simulate(
        "--patients=10 --decisions=20 --interval=6h --stagger=4 --dropout=.2 --missing=.1",
        f"{EXAMPLES / 'walking.py'}:Walkers",
        f"--study={EXAMPLES / 'walking.toml'}",
    )
    plotted = "".join(ElementTree.parse("rehearsal.svg").getroot().itertext())
    for name in ("Fixed random", "Universal V", "Personal V", "Online GGQ", "Thompson bandit"):
        assert name in result.stdout
        assert name in plotted
    assert "20% dropout, 10% of outcomes missing; 2 replicates" in result.stdout
    assert "12 of 12 trials done" in result.stderr


def test_the_figures_are_those_that_the_world_implies(simulate):
    line = "world.py:Mine --study study.toml --methods never,bandit --replicates 6 --json"
    fixed, never, bandit = json.loads(simulate(line).stdout)["scores"]
    assert fixed["utility"]["estimate"] == pytest.approx(3 * 0.5, abs=0.06)
    assert bandit["utility"]["estimate"] == pytest.approx(3 * 0.95, abs=0.03)
    assert bandit["treated"] == pytest.approx(bandit["utility"]["estimate"] / 3)
    assert (never["utility"]["estimate"], never["worse"], bandit["worse"]) == (0, 1, 0)
    paired = stats.ttest_rel(bandit["replicates"], fixed["replicates"]).confidence_interval()
    np.testing.assert_allclose([bandit["gain"]["low"], bandit["gain"]["high"]], paired)


def test_the_seed_fixes_the_result(simulate):
    first, again, other = (simulate(f"toy --methods fixed --seed {n}").stdout for n in (1, 1, 2))
    assert first == again != other


def test_a_trial_too_short_for_a_fit_says_so(simulate):
    assert "No fit came due" in simulate("toy --patients 1 --decisions 1 --replicates 1").stdout


def test_fits_that_cannot_serve_are_explained(simulate):
    Path("study.toml").write_text(f'max_gap = "30m"\n{STUDY}')
    table = simulate("world.py:Mine --study study.toml --methods universal").stdout
    assert "Most fits of 'universal' did not serve" in table
    assert "a gap in time" in table


def test_a_world_may_import_the_module_beside_it(simulate):
    Path("sub").mkdir()
    Path("sub/neighbouring.py").write_text(WORLD)
    Path("sub/world.py").write_text("from neighbouring import Mine")
    assert "mine:" in simulate("sub/world.py:Mine --study study.toml --methods fixed").stdout


def test_the_help_names_every_world(simulate):
    text = "".join(simulate("--help").stdout.split())
    assert all(name in text for name in WORLDS)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("diabetis", "did you mean 'diabetes'"),
        ("study.toml", "--study study.toml"),
        ("world.py:Mine", "needs a study file"),
        ("world.py --study study.toml", "FILE.py:CLASS"),
        ("world.py:Min --study study.toml", "has no class Min .* Mine"),
        ("toy --study study.toml", "state.x: is not in the world 'toy'"),
        ("toy --methods bandid", "did you mean 'bandit'"),
        ("toy --patients 0", "--patients: "),
        ("toy --dropout nan", "--dropout: "),
        ("toy --interval often", "--interval: 'often' is not a duration"),
        ("toy --patients 100000 --decisions 100000", "past the limit"),
        ("toy --plot plot.png", "SVG"),
        ("diabetes --missing 0.1", "no outcome to miss"),
    ],
)
def test_a_bad_option_is_named(simulate, line, message):
    with pytest.raises(InvalidInput, match=message):
        simulate(line)


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("x = np.zeros(len(actions))", "x = 1 / 0", "world.py, line 8: ZeroDivisionError"),
        ("class Mine:", "class Mine", "SyntaxError.*line 3"),
        ("import numpy as np", "raise SystemExit", "line 1: SystemExit"),
        ("class Mine:", "class Mine:\n    burn_in = 'some'", "burn_in"),
        ('{"x": x}, ', "", "must return two dicts"),
        ('{"x": x}', '{"y": x}', "state.y: is not in the study"),
        ('{"x": x}', '{"x": x[1:]}', "state.x: is absent or of the wrong length"),
        ('{"x": x}', '{"x": [[1], *x[1:]]}', "state.x: "),
        ('{"x": x}', '{"x": x + 9}', "state.x: 9 is above the maximum 5"),
        ('{"x": x}', '{"x": x, "available": x}', "available must be True or False"),
        ("3.0 * actions", "x + np.inf", "outcome.utility: is not finite"),
        ("3.0 * actions", "x + np.nan", "utility: is undefined at every decision"),
    ],
)
def test_a_fault_in_the_users_world_is_named(simulate, right, wrong, message):
    Path("world.py").write_text(WORLD.replace(right, wrong))
    with pytest.raises(InvalidInput, match=message):
        simulate("world.py:Mine --study study.toml")
