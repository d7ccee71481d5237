PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable

.PHONY: demo test lint

demo: .venv/installed
	$(BIN)/snfp demo

# The kernel is compiled first, or both test processes would do it. With two of them, BLAS threads only get in the way.
test: .venv/installed-for-tests
	$(BIN)/python -c 'from snfp_core.kernel import compile_all; compile_all()'
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadfile

lint: .venv/installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python -m mypy

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "snfp needs Python 3.11 or later: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing snfp in .venv. The first time, this takes a few minutes."
	$(INSTALL) .
	@touch $@

.venv/installed-for-tests: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing snfp and its test tools in .venv. The first time, this takes a few minutes."
	$(INSTALL) ".[test]"
	@touch $@ .venv/installed
