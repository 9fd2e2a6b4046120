PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest --numprocesses 2 --dist loadfile

.PHONY: demo test test-slow lint docs

demo: .venv/.installed
	$(BIN)/chirpline demo

# The tests start hundreds of processes, which should not each compile the source.
test: .venv/.dev-installed
	$(BIN)/python -m compileall -q backend plugins
	$(PYTEST) -m 'not slow'

test-slow: .venv/.dev-installed
	$(PYTEST) -m slow

lint: .venv/.dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python .ci/check_imports.py

docs: .venv/.dev-installed
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs docs/_build

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.dev-installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ .venv/.installed
