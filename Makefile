PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest --numprocesses 2 --dist loadfile

.PHONY: demo test test-slow test-uvdata lint docs

demo: .venv/.installed
	$(BIN)/chirpline demo

# The tests start hundreds of processes, which should not each compile the source.
test: .venv/.dev-installed
	$(BIN)/python -m compileall -q backend plugins
	$(PYTEST) -m 'not slow'

test-slow: .venv/.dev-installed
	$(PYTEST) -m slow

# pyuvdata holds numba back, so it has an environment of its own, in which the kernels are tested again.
test-uvdata: .venv-uvdata/.installed
	NUMBA_CACHE_DIR=$(CURDIR)/.venv-uvdata/numba \
		.venv-uvdata/bin/pytest --numprocesses 2 --dist loadfile -m 'not slow' tests/kernels tests/uvdata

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

.venv-uvdata/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-uvdata
	.venv-uvdata/bin/pip install --quiet --editable '.[uvdata]' python-casacore hypothesis pytest-timeout pytest-xdist
	.venv-uvdata/bin/python -c 'import casacore.tables, pyuvdata'  # or else their tests would only skip
	touch $@
