PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint bench

demo: .venv/.user
	$(BIN)/jaxocc demo

test: .venv/.developer
	$(BIN)/pytest -n auto --maxprocesses 4 -m "not slow"

test-slow: .venv/.developer
	$(BIN)/pytest -n auto --maxprocesses 4 -m slow

lint: .venv/.developer
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.developer
	$(BIN)/python -m benchmarks.multiocc
	$(BIN)/python -m benchmarks.polya_gamma
	$(BIN)/python -m benchmarks.records --records 11000000
	$(BIN)/python -m benchmarks.fastocc
	$(BIN)/python -m benchmarks.multistate niwot

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.user: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[all]"
	touch $@

.venv/.developer: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ .venv/.user
