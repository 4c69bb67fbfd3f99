PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test long-tests surveys lint bench figures

run: .venv/run.stamp
	$(BIN)/kovacs run

test: .venv/dev.stamp
	$(BIN)/pytest -n 2 --dist worksteal -m "not (long or survey or slow)"

long-tests: .venv/dev.stamp
	$(BIN)/pytest -n 2 --dist worksteal -m "long and not slow"

surveys: .venv/dev.stamp
	$(BIN)/pytest -n 2 --dist worksteal -m survey --timeout 2400

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/bench.stamp
	$(BIN)/python -m benchmarks

# Redraws the pictures and the table that the README and docs/ show.
figures: .venv/run.stamp
	$(BIN)/python docs/redraw.py

# An environment without a working pip is missing or half made.
.venv/made.stamp:
	$(BIN)/python -m pip --version > /dev/null 2>&1 || $(PYTHON) -m venv --clear .venv
	touch $@

.venv/run.stamp: pyproject.toml constraints.txt .venv/made.stamp
	$(BIN)/python -m pip install --quiet -c constraints.txt -e .
	touch $@

.venv/%.stamp: pyproject.toml constraints.txt .venv/made.stamp
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[$*]"
	touch $@
