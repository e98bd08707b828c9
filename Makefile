# Each target makes the environment that it needs. Choose another with PYTHON= and VENV=.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test benchmark lint docs

demo: $(VENV)/has-core
	$(BIN)/xlim demo --overwrite

test: $(VENV)/has-test
	$(BIN)/pytest -n 2 --dist loadgroup

benchmark: $(VENV)/has-benchmark
	$(BIN)/python -m tests.benchmarks $(ONLY)

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/has-dev
	$(BIN)/sphinx-build -q -W --keep-going docs build/docs

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[$*]'
	touch $@
