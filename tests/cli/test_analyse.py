import json

import polars as pl
import pytest

import vlearn
from tests.analysis.logs import simple_log
from vlearn.cli.main import main

STUDY = 'name = "simple"\nactions = ["none", "treat"]\ndiscount = 0.5\n[state]\nx = {}\n'


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run the command in a folder with a study and its log; give the exit code and the output."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study.toml").write_text(STUDY)
    pl.DataFrame(simple_log()).write_csv(tmp_path / "log.csv")

    def run(*words):
        monkeypatch.setattr("sys.argv", ["vlearn", *words])
        with pytest.raises(SystemExit) as exit:
            main()
        return exit.value.code, capsys.readouterr().out

    return run


def test_fit_prints_what_the_library_returns(run):
    summary = vlearn.fit(vlearn.Study.load("study.toml"), "log.csv").summary
    assert run("fit", "study.toml", "log.csv") == (0, f"{summary}\n")
    _, printed = run("fit", "study.toml", "log.csv", "--json")
    assert vlearn.Summary.model_validate_json(printed) == summary


def test_fit_writes_a_policy_that_evaluate_reads(run, tmp_path):
    _, printed = run("fit", "study.toml", "log.csv", "--json", "--out", "new/fit")
    out = tmp_path / "new" / "fit"
    assert (out / "summary.json").read_text() == printed
    assert "always treat" in (out / "summary.txt").read_text(encoding="utf-8")
    assert "<svg" in (out / "report.html").read_text(encoding="utf-8")
    words = "evaluate", "study.toml", "log.csv", "new/fit/policy.json", "--against", "logged"
    gain = json.loads(run(*words, "--json")[1])
    assert gain["low"] == json.loads(printed)["logged"]["difference"]["low"] > 0
    assert run(*words)[1].startswith("Value of the fitted policy minus the logged policy: +")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["fit", "absent.toml", "log.csv"], "absent.toml"),
        (["fit", "study.toml", "absent.csv"], "absent.csv"),
        (["fit", "log.csv", "study.toml"], "log.csv: not valid TOML"),
        (["fit", "study.toml", "log.csv", "--out", "log.csv/inside"], "log.csv/inside"),
        (["evaluate", "study.toml", "log.csv", "absent.json"], "absent.json"),
        (["evaluate", "study.toml", "log.csv", "treat", "--against", "non"], "against: unknown"),
    ],
)
def test_a_mistake_gets_a_message(run, words, message):
    code, printed = run(*words)
    assert code.startswith("error: ")
    assert message in code
    assert not printed
