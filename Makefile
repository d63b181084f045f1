PYTHON ?= python3
NEWEST_PYTHON ?= python3.13
OLDEST_PYTHON ?= python3.11
TESTS ?= -n 2 --dist loadfile
BIN := .venv/bin

.PHONY: demo test check test-newest test-floors

demo: .venv/installed
	$(BIN)/hbvdsl fit specs/gambia.hbv --out results/demo --overwrite

test: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist loadfile

check: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Each of these two starts from an empty environment. PYENV_VERSION matters only where pyenv provides Python.
test-newest:
	PYENV_VERSION=3.13 $(NEWEST_PYTHON) -m venv --clear .venv-newest
	.venv-newest/bin/python -m pip install --quiet --editable '.[dev]'
	.venv-newest/bin/pytest -q $(TESTS)

test-floors:
	PYENV_VERSION=3.11 $(OLDEST_PYTHON) -m venv --clear .venv-floors
	sed -n '/^dependencies/,/^]/s/^ *"\([^>]*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > .venv-floors/floors.txt
	.venv-floors/bin/python -m pip install --quiet --requirement .venv-floors/floors.txt --editable . pytest
	HBVDSL_CACHE=$(CURDIR)/.venv-floors/cache .venv-floors/bin/pytest -q tests/platforms/test_smoke.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	$(BIN)/python -m compileall -q hbvdsl
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	$(BIN)/python -m compileall -q hbvdsl
	touch $@ .venv/installed
