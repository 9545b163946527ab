PYTHON ?= python3
VENV ?= .venv
CUDA_VENV ?= $(VENV)-cuda
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
# The extras are large and mostly unused, so Python compiles just what is imported, once.
INSTALL_EXTRA ?= $(INSTALL) --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-processes test-pythons test-cuda lint bench

run: $(VENV)/has-base
	$(BIN)/python -m lexbatch +experiment=paper $(ARGS)

test: $(VENV)/has-test $(VENV)/has-cupy
	$(BIN)/python -m pytest -n 2 --dist worksteal -m 'not processes and not pythons' $(ARGS)

test-processes: $(VENV)/has-test
	$(BIN)/python -m pytest -n 2 --dist worksteal -m processes $(ARGS)

test-pythons: $(VENV)/has-test
	$(BIN)/python -m pytest -s -m pythons tests/test_pythons.py $(ARGS)

test-cuda: $(CUDA_VENV)/has-cuda
	$(CUDA_VENV)/bin/python -m pytest -n 2 --dist worksteal tests/cuda --mock-gpu $(ARGS)

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/has-bench
	for name in release solvers conversions schedulers sequences sweeps driver ceiling; do $(BIN)/python benchmarks/$$name.py || exit; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-base: pyproject.toml | $(BIN)/python
	@echo "Installing lexbatch into $(VENV)"
	@$(INSTALL) --editable .
	@touch $@

# The tests hold their stand-in for CuPy to the real one's names. It has no macOS wheel, and two of its wheels clash.
$(VENV)/has-cupy: | $(VENV)/has-test
	@[ "$$(uname)" != Linux ] || $(BIN)/python -c 'import cupy' 2>/dev/null || $(INSTALL_EXTRA) 'cupy-cuda12x>=14.2'
	@touch $@

# CuPy and the CUDA compiler take over a gigabyte, so they have an environment of their own, which uv fills quickly.
$(CUDA_VENV)/has-cuda: pyproject.toml
	@echo "Installing lexbatch[test-cuda] into $(CUDA_VENV)"
	@$(PYTHON) -m venv $(CUDA_VENV)
	@$(CUDA_VENV)/bin/python -m pip install --quiet --disable-pip-version-check uv
	@$(CUDA_VENV)/bin/uv pip install --quiet --python $(CUDA_VENV)/bin/python --editable '.[test-cuda]'
	@touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	@echo "Installing lexbatch[$*] into $(VENV)"
	@$(INSTALL_EXTRA) --editable '.[$*]'
	@touch $@
