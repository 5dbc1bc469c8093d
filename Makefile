PYTHON ?= python3
VENV ?= .venv
CUDA ?= cuda
TOOLS ?= dev
BIN = $(VENV)/bin
PYTEST = $(BIN)/pytest -q -n auto --maxprocesses 8 --dist worksteal

# Run every script of a folder, list those that failed, and then fail if any did.
run_scripts = @failed=; \
	for script in $(filter-out %/gpu_report.py,$(sort $(wildcard $(1)/[a-z]*.py))); do \
		echo $$script; $(BIN)/python $$script || failed="$$failed $$script"; \
	done; \
	test -z "$$failed" || { echo "Failed:$$failed"; false; }

.PHONY: run test test-slow test-plain lint gpu gpu-report experiments benchmark studies

run: $(VENV)/.core
	$(BIN)/spherejax reproduce

test: $(VENV)/.dev
	$(PYTEST)

test-slow: $(VENV)/.dev
	$(PYTEST) -m slow

# The walks' quick tests, with the compiler tricks turned off.
test-plain: $(VENV)/.dev
	SPHEREJAX_TRICKS=off $(PYTEST) tests/walk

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
	$(VENV)-gpu/bin/python experiments/benchmarks/gpu_report.py

experiments: $(VENV)/.dev
	$(call run_scripts,experiments)

benchmark: $(VENV)/.dev
	$(call run_scripts,experiments/benchmarks)

studies: $(VENV)/.dev
	$(call run_scripts,experiments/studies)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e ".[$(TOOLS)]" $(PINS)
	touch $@ $(VENV)/.core
