# Each target makes .venv if it is missing. TORCH= picks the Torch to install, e.g. torch==2.13.0.
PYTHON ?= python3
VENV ?= .venv
TORCH ?= torch
ARGS ?= objective=mixnorm ri=0.2
BIN = $(VENV)/bin

.PHONY: run test test-slow lint keys

run: $(VENV)/.core
	$(BIN)/python -m torchmix $(ARGS)

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n auto --maxprocesses 8 --dist worksteal

test-slow: $(VENV)/.dev
	$(BIN)/python -m pip install -e ".[ray]"
	$(BIN)/python -m pytest -n auto --maxprocesses 8 --dist worksteal -m slow

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

keys: $(VENV)/.core
	$(BIN)/python tools/write_keys.py

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install "$(TORCH)" -e .
	touch $@

$(VENV)/.dev: $(VENV)/.core
	$(BIN)/python -m pip install -e ".[dev]"
	touch $@
