PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal
UV := $(BIN)/uv --quiet pip install
# The newest Python for which every dependency has wheels: h5py has none for 3.15
NEWEST_PYTHON ?= 3.14
# What other versions of the dependencies are most likely to break: the readers, each sampler, the files and the commands
SHORT := tests/readers tests/surveys tests/formulas tests/stored tests/sampling/test_fusion.py tests/engine/test_cache.py \
	tests/engine/test_lapack.py tests/storage/test_fit_files.py tests/results/test_names.py tests/cli/test_ebird.py \
	tests/cli/test_commands.py::test_every_command_has_help \
	tests/schemes/test_clusters.py::test_with_no_option_it_starts_a_cluster_on_loopback_and_stops_it

.PHONY: demo test test-integration test-newest test-oldest test-gpu test-slow lint bench

demo: .venv/.user
	$(BIN)/jaxocc demo

test: .venv/.developer
	$(PYTEST) -m "not slow and not integration"

test-integration: .venv/.developer
	$(PYTEST) -m "integration and not slow"

test-newest test-oldest: test-%: build/%/.installed
	build/$*/bin/python -m pytest -q -p no:cacheprovider -m "not slow" -k "not later_release" $(SHORT)

test-gpu: build/cuda/.installed
	PYTHONPATH=build/cuda $(BIN)/python -m benchmarks.kernels

test-slow: .venv/.developer
	$(PYTEST) -m slow

lint: .venv/.developer
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.developer build/newest/.installed
	$(BIN)/python -m benchmarks.polya_gamma
	$(BIN)/python -m benchmarks.versus multiocc fastocc crossbill fukaya niwot
	$(BIN)/python -m benchmarks.small exact laplace spatial
	$(BIN)/python -m benchmarks.dynamics
	mkdir -p build && $(BIN)/python -m benchmarks.trends run --out build/trends.csv
	$(BIN)/python -m benchmarks.trends show --out build/trends.csv
	$(BIN)/python -m benchmarks.perturbed
	$(BIN)/python -m benchmarks.community versus held_out
	$(BIN)/python -m benchmarks.releases 93a4ccf asor nngp dragonflies
	$(BIN)/python -m benchmarks.national 93a4ccf
	$(BIN)/python -m benchmarks.versions build/newest/bin/python
	$(BIN)/python -m benchmarks.commands help swiss_tits --warm --out build/bench
	$(BIN)/python -m benchmarks.prediction build/bench/swiss_tits-1/fit.nc
	$(BIN)/python -m benchmarks.coverage
	$(BIN)/python -m benchmarks.commands national_rare community niwot_tundra niwot_trend dragonflies dragonflies_scarce
	$(BIN)/python -m benchmarks.commands wood_thrush swiss_birds american_birds --out build/bench
	$(BIN)/python -m benchmarks.prediction build/bench/american_birds-1/fit.nc --formats tif --what richness
	$(BIN)/python -m benchmarks.commands grid national_nngp national_trend many_species --fit warmup=30 draws=30
	$(BIN)/python -m benchmarks.gpu
	$(BIN)/python -m benchmarks.batches
	$(BIN)/python -m benchmarks.scheme workers dragonflies
	$(BIN)/python -m benchmarks.sweeps blocks
	$(BIN)/python -m benchmarks.sweeps growth
	$(BIN)/python -m benchmarks.sweeps cores
	$(BIN)/python -m benchmarks.sweeps fusion --only multistate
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
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev]"
	touch $@ .venv/.user

# Only what compiling needs, and apart from .venv, where JAX would look for a card
build/cuda/.installed: .venv/.developer
	version=$$($(BIN)/python -c "import jaxlib; print(jaxlib.__version__)") && $(UV) --python $(BIN)/python \
		--target build/cuda --no-deps --upgrade jax-cuda13-pjrt==$$version jax-cuda13-plugin==$$version nvidia-cuda-nvcc nvidia-nvvm
	touch $@

build/newest/bin/python:
	micromamba create --quiet --yes --prefix "$(CURDIR)/build/newest" --channel conda-forge python=$(NEWEST_PYTHON)

build/oldest/bin/python:
	$(PYTHON) -m venv --without-pip build/oldest

.PRECIOUS: build/%/.installed
build/newest/.installed: RESOLUTION := highest
build/oldest/.installed: RESOLUTION := lowest-direct
build/%/.installed: pyproject.toml | build/%/bin/python .venv/.developer
	$(UV) --python build/$*/bin/python --only-binary :all: --resolution $(RESOLUTION) --upgrade -r pyproject.toml --extra all
	$(UV) --python build/$*/bin/python pytest hypothesis openpyxl --editable .
	touch $@
