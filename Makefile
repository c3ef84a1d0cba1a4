# Every target sets up what it needs in .venv. PYTHON must be 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
PAPERS := $(wildcard analysis/*_20[0-9][0-9].py)

.PHONY: demo test test-newest-mesa verify gallery benchmark

demo: .venv/.has-core
	$(BIN)/abm invade prey-games --target 200 --out results/

test: .venv/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy
	$(BIN)/pytest -n auto

test-newest-mesa:
	$(PYTHON) -m venv --clear .venv-newest
	.venv-newest/bin/python -m pip install --quiet '.[dashboard]' playwright pytest pytest-xdist
	.venv-newest/bin/python -m pytest -n auto tests/agents

verify: .venv/.has-test
	$(BIN)/pytest -n auto -m verify

gallery: .venv/.has-core
	for script in $(PAPERS); do $(BIN)/python $$script $(OPTIONS) || exit 1; done

benchmark: .venv/.has-benchmark
	$(BIN)/python -m analysis.benchmark $(OPTIONS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.has-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
