PYTHON ?= python3
VENV ?= .venv
CUDA_VENV ?= $(VENV)-cuda
BIN := $(VENV)/bin
# $(call install,ENVIRONMENT,ARGUMENTS) uses uv, which takes a third of pip's time, and pip wherever uv fails.
PIP = $(1)/bin/python -m pip install --quiet --disable-pip-version-check
install = { export PATH="$$PATH:$(abspath $(1))/bin"; { command -v uv >/dev/null || $(PIP) uv; } && \
	uv pip install --quiet --python $(1)/bin/python $(2); } || $(PIP) --no-compile $(2)
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-slow test-processes test-pythons test-cuda lint bench

run: $(VENV)/has-base
	$(BIN)/python -m lexbatch +experiment=paper $(ARGS)

test: $(VENV)/has-test $(VENV)/has-cupy
	$(BIN)/python -m pytest -n 2 --dist worksteal -m 'not slow and not processes and not pythons' $(ARGS)

test-slow: $(VENV)/has-test
	$(BIN)/python -m pytest -n 2 --dist worksteal -m slow $(ARGS)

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
	for name in release solvers conversions budget policies schedulers own_parts sequences sweeps driver ceiling; do \
		$(BIN)/python benchmarks/$$name.py || exit; done

$(BIN)/python $(CUDA_VENV)/bin/python:
	$(PYTHON) -m venv $(@:/bin/python=)

$(VENV)/has-base: pyproject.toml | $(BIN)/python
	@echo "Installing lexbatch into $(VENV)"
	@$(call install,$(VENV),--editable .)
	@touch $@

# The tests hold their stand-in for CuPy to the real one's names. It has no macOS wheel, and two of its wheels clash.
$(VENV)/has-cupy: | $(VENV)/has-test
	@[ "$$(uname)" != Linux ] || $(BIN)/python -c 'import cupy' 2>/dev/null || { $(call install,$(VENV),'cupy-cuda12x>=14.2'); }
	@touch $@

# CuPy and the CUDA compiler take over a gigabyte, so they have an environment of their own.
$(CUDA_VENV)/has-cuda: pyproject.toml | $(CUDA_VENV)/bin/python
	@echo "Installing lexbatch[test-cuda] into $(CUDA_VENV)"
	@$(call install,$(CUDA_VENV),--editable '.[test-cuda]')
	@touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	@echo "Installing lexbatch[$*] into $(VENV)"
	@$(call install,$(VENV),--editable '.[$*]')
	@touch $@
