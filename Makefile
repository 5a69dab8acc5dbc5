# Each target installs what it needs into a virtualenv in this folder.
PYTHON ?= python3
VENV ?= .venv
PYTEST_ARGS ?=

BIN := $(VENV)/bin
LOWEST := .venv-lowest
# The tests run in one process per core, so BLAS threads would only compete with them.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python -m pytest -q -n logical --maxprocesses 8 --dist worksteal
# Installs skip compiling, which is half of their time, so Python must cache what it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow lint test-lowest clean

demo: $(VENV)/.package
	$(BIN)/python examples/demo.py

test: $(VENV)/.group-test
	PATH="$(abspath $(BIN)):$$PATH" $(PYTEST) -m "not slow and not long" $(PYTEST_ARGS)

test-slow: $(VENV)/.group-test
	PATH="$(abspath $(BIN)):$$PATH" $(PYTEST) -m "slow or long" $(PYTEST_ARGS)

lint: $(VENV)/.group-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

# All tests on the oldest Python, with every ">=" of the package's dependencies read as "==".
test-lowest: PYTHON = python3.10
test-lowest: $(LOWEST)/.pinned
	PATH="$(abspath $(LOWEST)/bin):$$PATH" $(PYTEST) $(PYTEST_ARGS)

clean:
	rm -rf .venv $(LOWEST) dist .hypothesis .mypy_cache .pytest_cache .ruff_cache

# pip reads dependency groups from 25.1 on.
%/.pip:
	$(PYTHON) -m venv $*
	$*/bin/python -m pip install -q "pip>=25.1"
	touch $@

$(VENV)/.package: pyproject.toml | $(VENV)/.pip
	$(BIN)/python -m pip install -q --no-compile -e ".[all]"
	touch $@

$(VENV)/.group-%: $(VENV)/.package
	$(BIN)/python -m pip install -q --no-compile --group $*
	touch $@

$(LOWEST)/.pinned: pyproject.toml | $(LOWEST)/.pip
	sed '/^\[dependency-groups\]/q' pyproject.toml | grep -v '^requires' \
		| grep -oE '[a-z-]+>=[0-9.]+' | sed 's/>=/==/' > $(LOWEST)/pins.txt
	$(LOWEST)/bin/python -m pip install -q --no-compile -c $(LOWEST)/pins.txt -e ".[all]" --group test
	touch $@
