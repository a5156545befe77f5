PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-all lint notebooks wheel benchmarks

demo: $(VENV)/.with-package
	$(BIN)/rsjax calibrate --out demo

test: $(VENV)/.with-dev
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile

test-all: $(VENV)/.with-dev
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile -m ""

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

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.with-dev $(VENV)/.with-benchmarks: $(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
