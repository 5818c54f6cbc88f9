"""`vlearn init`, `predict`, `import` and `export`."""

import io

import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

import vlearn
from tests.tables.forms import FORMS
from tests.tables.samples import STUDY, contents, edited, to_csv, trial, with_cell
from vlearn.cli.main import app
from vlearn.errors import InvalidInput
from vlearn.tables import read_log

ROWS = trial(40)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data.csv").write_text(to_csv(ROWS), encoding="utf-8")
    return tmp_path


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def draft(folder, content, *options):
    (folder / "trial").write_bytes(content.encode() if isinstance(content, str) else content)
    return vlearn.Study.parse(run("init", "trial", *options).stdout.encode())


def test_a_first_fit_takes_two_commands():
    assert "vlearn fit study.toml data.csv" in run("init", "data.csv", "--out", "study.toml").stderr
    assert "4 patients" in run("fit", "study.toml", "data.csv").stdout
    with pytest.raises(InvalidInput, match="exists"):
        run("init", "data.csv", "--out", "study.toml")


@pytest.mark.parametrize("form", ["decimal commas", "title", "R table", "xlsx", "JSON Lines"])
def test_the_draft_is_the_same_for_each_form(folder, form):
    assert draft(folder, FORMS[form](ROWS)) == draft(folder, to_csv(ROWS))


@pytest.mark.parametrize("chance", [0.2, 0.6])
@pytest.mark.parametrize("of_treatment", [False, True])
def test_the_draft_finds_what_a_probability_means(folder, chance, of_treatment):
    random = np.random.default_rng(0)
    treated = random.random(600) < chance
    taken = np.where(treated, chance, 1 - chance)
    frame = pl.DataFrame(
        {
            "userid": np.arange(600) // 30,
            "decision_point": np.arange(600) % 30,
            "steps_30min": random.normal(size=600),
            "steps_pre30min": random.normal(size=600),
            "intervention": treated.astype(int),
            "rand_prob": np.full(600, chance) if of_treatment else taken,
        }
    )
    study = draft(folder, frame.write_csv())
    assert (list(study.state), study.utility) == (["steps_pre30min"], "outcome.steps_30min")
    assert read_log(study, frame.sort("userid")).probability.sum() == pytest.approx(taken.sum())


def test_odd_headers_and_levels_make_a_valid_draft(folder):
    names = {"steps": 'class "a"\n[x]', "glucose": "2nd Wert (µ)", "place": "source", "action": "Z"}
    rows = edited(ROWS, place=lambda cell: f'{cell} "\\#')
    content = to_csv([{names.get(name, name): cell for name, cell in row.items()} for row in rows])
    with pytest.raises(InvalidInput, match="--action HEADER"):
        draft(folder, content)
    study = draft(folder, content, "--action", "z")
    assert len(study.state) == 2 and len(read_log(study, folder / "trial")) == len(ROWS)


def test_the_draft_of_heartsteps_takes_nothing_from_after_the_action(shared):
    text = run("init", shared / "heartsteps/HS1_cleaned.csv").stdout
    study = vlearn.Study.parse(text.encode())
    assert (study.columns.action, study.columns.available) == ("send", "avail")
    assert study.utility == "outcome.jbsteps30_log" and "jbsteps30" not in study.state


@pytest.fixture
def policy(folder):
    """One that depends on glucose and its lag, for a file whose header for it is bg."""
    changes = {"state": {"glucose": {"lags": 1}}, "columns": {"glucose": "bg"}}
    rows = edited(ROWS, bg="", glucose=None)
    rows = [row | {"bg": old["glucose"]} for row, old in zip(rows, ROWS, strict=True)]
    (folder / "bg.csv").write_text(to_csv(rows[::-1]), encoding="utf-8")
    fitted = vlearn.fit(STUDY.amended(changes), "bg.csv").policy
    fitted = fitted.model_copy(update={"coefficients": ((0,), (0.2,), (1,), (-0.7,), (0.4,))})
    fitted.save("policy.json")
    return fitted


def predicted(*arguments):
    return pl.read_csv(io.StringIO(run("predict", "policy.json", *arguments).stdout))


def test_predict_takes_lags_from_earlier_rows_and_keeps_the_order(policy):
    now, before = ROWS[-1], ROWS[-2]
    state = {"steps": float(now["steps"]), "place": now["place"], "glucose": float(now["glucose"])}
    state["glucose_lag1"] = float(before["glucose"])
    expected = policy.probabilities({name: [value] for name, value in state.items()})[0, 1]
    assert run("predict", "policy.json", "bg.csv").stdout.splitlines()[1].endswith(str(expected))
    options = [f"--state={name}={value}" for name, value in state.items()]
    assert predicted(*options)["probability.walk"].item() == pytest.approx(expected)


def test_predict_for_a_list_of_states_under_the_studys_names(policy, folder):
    (folder / "states.csv").write_text("steps,glucose,place\n10,229,home\n10,,home\n")
    expected = policy.probabilities({"steps": [10], "glucose": [229], "place": ["home"]})[0, 1]
    assert predicted("states.csv")["probability.walk"].to_list() == [pytest.approx(expected), None]
    for arguments, message in [
        (["--state", "glucos=1"], "did you mean 'glucose'"),
        (["--state", "glucose=1"], "steps: is missing"),
        ([], "either a data file"),
        (["states.csv", "--out", "states.csv"], "is an input"),
    ]:
        with pytest.raises(InvalidInput, match=message):
            predicted(*arguments)


def test_import_and_export(folder):
    (folder / "study.json").write_text(STUDY.model_dump_json(exclude_none=True), encoding="utf-8")
    run("studies", "create", "study.json")
    (folder / "bad.csv").write_text(to_csv(with_cell(ROWS, 9, steps="x")), encoding="utf-8")
    with pytest.raises(InvalidInput, match=r"^bad\.csv: row 9"):
        run("import", "walks", "bad.csv")
    assert "nothing was stored" in run("import", "walks", "data.csv", "--dry-run").stdout
    result = run("import", "walks", "data.csv")
    assert "160  new decisions" in result.stdout and "160 of 160 rows" in result.stderr
    run("export", "walks", "--out", "out.csv")
    assert contents(read_log(STUDY, "out.csv")) == contents(read_log(STUDY, "data.csv"))
    assert (folder / "out-dictionary.csv").read_text() == run(
        "export", "walks", "--dictionary"
    ).stdout
    assert run("export", "walks", "--form", "mrt").stdout.startswith("id,decision_point,treatment,")
