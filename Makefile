PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
EXPERIMENTS = $(filter-out experiments/_% %benchmark.py,$(wildcard experiments/*.py))

.PHONY: run test test-slow lint gpu experiments benchmark

run: $(VENV)/.core
	$(BIN)/spherejax reproduce

test: $(VENV)/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 8 --dist worksteal

test-slow: $(VENV)/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 8 --dist worksteal -m slow

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

gpu: $(VENV)/.core
	$(BIN)/pip install -e ".[cuda]"

experiments: $(VENV)/.dev
	@set -e; for script in $(EXPERIMENTS); do echo $$script; $(BIN)/python $$script; done
	$(MAKE) benchmark

benchmark: $(VENV)/.dev
	$(BIN)/python experiments/benchmark.py
	$(BIN)/python experiments/smoothing_benchmark.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e ".[dev]" $(PINS)
	touch $@ $(VENV)/.core
