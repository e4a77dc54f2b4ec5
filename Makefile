PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint bench

demo: .venv/.user
	$(BIN)/jaxocc demo

test: .venv/.developer
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m "not slow"

test-slow: .venv/.developer
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m slow

lint: .venv/.developer
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.developer
	$(BIN)/python -m benchmarks.polya_gamma
	$(BIN)/python -m benchmarks.versus multiocc fastocc fukaya niwot
	$(BIN)/python -m benchmarks.commands help swiss_tits --warm --out build/bench
	$(BIN)/python -m benchmarks.prediction build/bench/swiss_tits-1/fit.nc
	$(BIN)/python -m benchmarks.coverage
	$(BIN)/python -m benchmarks.commands national national_rare community niwot_tundra dragonflies dragonflies_scarce
	$(BIN)/python -m benchmarks.commands grid national_nngp --fit warmup=30 draws=30
	$(BIN)/python -m benchmarks.batches
	$(BIN)/python -m benchmarks.scheme workers dragonflies
	$(BIN)/python -m benchmarks.sweeps blocks
	$(BIN)/python -m benchmarks.sweeps growth
	$(BIN)/python -m benchmarks.sweeps cores
	$(BIN)/python -m benchmarks.recovery --spatial asor --chains 2 --draws 250
	$(BIN)/python -m benchmarks.recovery --spatial nngp --chains 2 --draws 250
	$(BIN)/python -m benchmarks.recovery --rare
	$(BIN)/python -m benchmarks.records --records 11000000

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.user: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[all]"
	touch $@

.venv/.developer: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ .venv/.user
