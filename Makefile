# Every target sets up what it needs in .venv. PYTHON must be 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
IS_RECENT := import sys; sys.exit(sys.version_info < (3, 11))
PAPERS := $(wildcard analysis/*_20[0-9][0-9].py)

.PHONY: demo docs test test-newest-mesa verify gallery benchmark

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

docs: .venv/.has-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/site
	@echo "The manual is at build/site/index.html"

verify: .venv/.has-test
	$(BIN)/pytest -n auto -m verify

gallery: .venv/.has-core
	for script in $(PAPERS); do $(BIN)/python $$script $(OPTIONS) || exit 1; done

benchmark: .venv/.has-benchmark
	$(BIN)/python -m analysis.benchmark $(OPTIONS)

# A .venv that has no working Python, or too old a one, is made again.
.venv/.is-made:
	@$(BIN)/python -c '$(IS_RECENT)' 2>/dev/null || { \
	    $(PYTHON) -c '$(IS_RECENT)' 2>/dev/null || { \
	        echo "Python 3.11 or later is needed, but $(PYTHON) -V says: $$($(PYTHON) -V 2>&1)"; \
	        echo "Name another, as in: make demo PYTHON=python3.12"; exit 1; } >&2; \
	    $(PYTHON) -m venv --clear .venv; }
	@$(BIN)/python -c 'import pip' 2>/dev/null || $(BIN)/python -m ensurepip
	@touch $@

.venv/.has-core: pyproject.toml | .venv/.is-made
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.has-%: pyproject.toml | .venv/.is-made
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
