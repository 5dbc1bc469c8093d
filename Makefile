PYTHON ?= python3
VENV ?= .venv
CUDA ?= cuda
TOOLS ?= dev
BIN = $(VENV)/bin
EXPERIMENTS = $(filter-out experiments/_% %benchmark.py %report.py,$(wildcard experiments/*.py))

.PHONY: run test test-slow lint gpu gpu-report experiments benchmark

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
	$(BIN)/pip install -e ".[$(CUDA)]"

# In an environment of its own, as CUDA's libraries take gigabytes.
gpu-report:
	$(MAKE) VENV=$(VENV)-gpu CUDA=cuda gpu
	$(VENV)-gpu/bin/python experiments/gpu_report.py

experiments: $(VENV)/.dev
	@for script in $(EXPERIMENTS); do echo $$script; $(BIN)/python $$script || failed="$$failed $$script"; done; \
	$(MAKE) benchmark && { test -z "$$failed" || { echo "Failed:$$failed"; false; }; }

benchmark: $(VENV)/.dev
	$(BIN)/python experiments/benchmark.py
	$(BIN)/python experiments/passage_benchmark.py
	$(BIN)/python experiments/smoothing_benchmark.py
	$(BIN)/python experiments/lattice_benchmark.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e ".[$(TOOLS)]" $(PINS)
	touch $@ $(VENV)/.core
