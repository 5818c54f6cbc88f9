PYTHON ?= python3
BIN := .venv/bin
# The tests use the machine's own Postgres. Only where there is none does pip bring one.
TEST_EXTRAS = $(shell test -x "$$(pg_config --bindir 2>/dev/null)/initdb" && echo dev || echo dev,pgserver)

# The core of each layer, for daily work. It must stay under 90 seconds on two cores.
QUICK := tests/study tests/released tests/storage/test_upgrade.py tests/tables/test_columns.py \
	tests/learning/test_equation.py tests/learning/test_regression.py \
	tests/inference/test_equations.py tests/analysis/test_fit.py \
	tests/decisions/test_doses.py tests/decisions/test_schedules.py tests/decisions/test_audit.py \
	tests/service/test_patients.py tests/service/test_versions.py \
	tests/api/test_decisions.py tests/delivery/test_timetable.py

.PHONY: run test quick lint constraints

run: .venv/run.stamp
	@$(BIN)/vlearn demo $(ARGS)

test: .venv/test.stamp
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile $(ARGS)

quick: .venv/test.stamp
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile -k "not postgres" $(QUICK) $(ARGS)

lint: .venv/test.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Pin anew after a change to the dependencies in pyproject.toml.
constraints: .venv/test.stamp
	$(BIN)/uv pip compile --universal --python-version 3.11 --all-extras --no-header \
		--no-annotate --quiet --output-file constraints.txt pyproject.toml

.venv/run.stamp: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing vlearn into .venv…"
	@$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e .
	@touch $@

.venv/test.stamp: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing vlearn and its test tools into .venv…"
	@$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[$(TEST_EXTRAS)]'
	@touch $@ .venv/run.stamp

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info < (3, 11) and sys.exit("vlearn needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
