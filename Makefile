PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST_PYTHON ?= python3.11
OLDEST := $(VENV)-oldest
CUDA := $(VENV)-cuda
# What leans on JAX's own workings, and one use of each method.
SHORT_SET := tests/numerics tests/core tests/execution tests/methods/test_agreement.py
# Files are dealt to the workers in the order of tests/conftest.py.
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder
# A sixteenth of the slow tests: by default, the first hexadecimal digit of the commit.
SHARD ?= $(shell printf %d 0x$$(git rev-parse HEAD | cut -c1))

.PHONY: demo test test-shard test-all test-oldest lint notebooks wheel benchmarks h100 h100-all

demo: $(VENV)/.with-package
	$(BIN)/rsjax calibrate --out demo

test: $(VENV)/.with-dev
	$(PYTEST)

test-shard: $(VENV)/.with-dev
	$(PYTEST) -m slow --shard $(SHARD)

test-all: $(VENV)/.with-dev
	$(PYTEST) -m ""

test-oldest: $(OLDEST)/.with-test
	$(OLDEST)/bin/python -m pytest $(SHORT_SET)

lint: $(VENV)/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: $(VENV)/.with-dev
	$(BIN)/python tools/run_notebooks.py

wheel: $(VENV)/.with-dev
	$(BIN)/python tools/try_install.py

benchmarks: $(VENV)/.with-benchmarks
	$(BIN)/python -m benchmarks

h100: $(CUDA)/.installed
	PYTHONPATH=$(CUDA) $(BIN)/python -m benchmarks.h100

h100-all: $(CUDA)/.installed
	PYTHONPATH=$(CUDA) JAX_PLATFORMS=cpu $(BIN)/python -m benchmarks h100

# XLA's compiler for NVIDIA's cards, without the libraries that only running on one needs.
$(CUDA)/.installed: $(VENV)/.with-dev
	jax=$$($(BIN)/python -c "import jax; print(jax.__version__)"); \
	$(BIN)/python -m pip install --quiet --no-deps --upgrade --target $(CUDA) \
		jax-cuda13-plugin==$$jax jax-cuda13-pjrt==$$jax "nvidia-cuda-nvcc==13.*" "nvidia-nvvm==13.*"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(OLDEST)/.with-test: pyproject.toml
	$(OLDEST_PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python -m pip install --quiet --editable ".[test]" \
		"jax==$$(sed -n 's/.*"jax>=\(.*\)".*/\1/p' pyproject.toml)"
	touch $@

$(VENV)/.with-package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.with-dev $(VENV)/.with-benchmarks: $(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
