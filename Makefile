PYTHON ?= python3
BIN := .venv/bin

# A strict editable install is a tree of links to the source, laid out as in a wheel. It is on Python's ordinary path,
# so no folder named snfp can hide it, and mypy can read it.
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
INSTALL := $(PIP) --config-settings editable_mode=strict --editable
LINK_TREE := build/__editable__.snfp-*
LIST_SOURCES := find snfp snfp_core data_prep flows reports -name '*.py' -o -path '*/templates/*' | sort

# With two test processes, BLAS threads only get in the way. Reordered, the slowest files would come last.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder

.PHONY: demo install test quick lint docs tools kernel always

demo: install
	$(BIN)/snfp demo

install: .venv/installed

test: tools kernel
	$(PYTEST)

quick: tools kernel
	$(PYTEST) -m "not slow"

lint: .venv/installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cd $(LINK_TREE) && ../../$(BIN)/python -m mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache

# The manual as a site. Any warning, such as a broken link or a page missing from docs/index.md, is an error.
docs: .venv/installed-for-tests
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/manual
	@echo "Open build/manual/index.html"

# The tests start hundreds of processes. Where Python may not keep bytecode, each would compile our source again.
tools: .venv/installed-for-tests
	$(BIN)/python -m compileall -q $(LINK_TREE) snfp snfp_core data_prep flows reports

# Before the tests, or both of their processes would compile it. It needs numba alone, so it can run beside the install.
kernel: .venv/numba
	$(BIN)/python -c 'from snfp_core.kernel import compile_all, compile_extras; compile_all(); compile_extras()'

.venv/numba: constraints.txt | $(BIN)/python
	$(PIP) numba
	@touch $@

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "snfp needs Python 3.11 or later: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

# Edits show through the links, but a file that is added or removed needs a new tree. Only then does this list change.
build/sources: always
	@mkdir -p build
	@$(LIST_SOURCES) | cmp -s - $@ || $(LIST_SOURCES) > $@

.venv/installed: pyproject.toml constraints.txt build/sources | $(BIN)/python
	@echo "Installing snfp in .venv. The first time, this takes a few minutes."
	$(INSTALL) .
	@touch $@

.venv/installed-for-tests: pyproject.toml constraints.txt build/sources | .venv/numba
	@echo "Installing snfp and its test tools in .venv. The first time, this takes a few minutes."
	$(INSTALL) ".[test,docs]"
	@touch $@ .venv/installed
