PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --constraint constraints.txt

.PHONY: demo test lint docs wheel-check oldest bench format

demo: $(VENV)/.installed  ## Match a simulated cohort, and compare with the truth
	$(BIN)/nsm demo

test: lint  ## Lint, types and tests
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: $(VENV)/.installed-dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

docs: $(VENV)/.installed-dev  ## Build the manual into site/; a broken link fails it
	NO_MKDOCS_2_WARNING=1 PATH="$(abspath $(BIN)):$$PATH" mkdocs build

wheel-check: $(VENV)/.installed-dev  ## Build the wheel, and run it outside the checkout
	bash .ci/check-wheel $(abspath $(BIN))/python

oldest: $(VENV)/.installed-dev  ## Quick tests on the oldest versions that are allowed
	bash .ci/oldest $(abspath $(BIN))/python

bench: $(VENV)/.installed-dev  ## Speed and memory against their baselines; wants an idle machine
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	touch $@ $(VENV)/.installed
