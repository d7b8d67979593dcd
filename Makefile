# `make` installs the pinned versions into .venv and builds the study.
PYTHON ?= python3
VENV ?= .venv
CORES ?= all
BIN := $(VENV)/bin
FLOORS := $(VENV)-floors
SUMO := $(VENV)-sumo
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint requirements.txt

.PHONY: all test test-floors sumo lint format docs bench pins
.DELETE_ON_ERROR:

all: $(VENV)/.installed
	@$(BIN)/ticodm run --progress --cores $(CORES) $(or $(TARGET),--prioritize results/demo/.first_report)

test: $(VENV)/.installed-dev
	PATH="$$PATH:$(abspath $(SUMO)/bin)" $(BIN)/python -m pytest --numprocesses auto --dist loadfile

# SUMO's programs, for the tests of the exports that they read. Those skip without them.
sumo: $(SUMO)/.installed

# Each dependency at the oldest version that pyproject.toml allows.
test-floors: $(FLOORS)/.installed
	$(FLOORS)/bin/python -m pytest --disable-warnings tests/faults/test_floors.py tests/recorded \
		-k "floors or counts or streets_as_costs or link_change"

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	PATH="$(abspath $(BIN)):$$PATH" snakefmt --check Snakefile workflow
	$(BIN)/snakemake --lint

format: $(VENV)/.installed-dev
	$(BIN)/ruff check --fix-only
	$(BIN)/ruff format
	PATH="$(abspath $(BIN)):$$PATH" snakefmt Snakefile workflow

docs: $(VENV)/.installed-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict
	@echo Open site/index.html

bench: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks

# Keeps the versions that still fit pyproject.toml; `make pins UPGRADE=--upgrade` takes the newest.
pins: | $(BIN)/python
	$(INSTALL) uv
	$(BIN)/uv pip compile pyproject.toml --all-extras --universal --python-version 3.11 \
		--fork-strategy fewest --no-header --no-annotate --quiet $(UPGRADE) -o requirements.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "ticodm needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(FLOORS)/.installed: requirements.txt pyproject.toml
	$(PYTHON) -m venv --clear $(FLOORS)
	$(FLOORS)/bin/python -m pip install --quiet --disable-pip-version-check uv
	$(FLOORS)/bin/uv pip install --quiet --python $(FLOORS)/bin/python --resolution lowest-direct \
		--requirements pyproject.toml $$(grep '^pytest==' requirements.txt)
	@touch $@

# SUMO asks for any later sumo-data, but loads its libraries by the file names of one release.
$(SUMO)/.installed:
	$(PYTHON) -m venv --clear $(SUMO)
	$(SUMO)/bin/python -m pip install --quiet --disable-pip-version-check \
		eclipse-sumo==1.29.0 sumo-data==1.29.0
	@touch $@

# pip leaves an editable install uncompiled, and under PYTHONDONTWRITEBYTECODE every job would pay.
$(VENV)/.installed: requirements.txt pyproject.toml | $(BIN)/python
	$(INSTALL) --editable .
	@$(BIN)/python -m compileall -q ticodm
	@touch $@

$(VENV)/.installed-%: requirements.txt pyproject.toml | $(BIN)/python
	$(INSTALL) --editable ".[$*]"
	@touch $@ $(VENV)/.installed
