# Each target makes .venv if it is missing. TORCH= picks the Torch to install, e.g. torch==2.13.0.
PYTHON ?= python3
VENV ?= .venv
TORCH ?= torch
ARGS ?= objective=mixnorm ri=0.2
BIN = $(VENV)/bin
FLOORS = $(VENV)/floors/bin/python

.PHONY: run test test-slow test-floors lint keys docs

run: $(VENV)/.core
	$(BIN)/python -m torchmix $(ARGS)

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n auto --maxprocesses 8 --dist worksteal

test-slow: $(VENV)/.dev
	$(BIN)/python -m pip install -e ".[ray]"
	$(BIN)/python -m pytest -n auto --maxprocesses 8 --dist worksteal -m slow

# Every dependency at the oldest version that pyproject.toml allows. PYTHON= must be 3.10 or 3.11.
test-floors:
	$(PYTHON) -m venv $(VENV)/floors
	$(FLOORS) -m pip install $$($(FLOORS) tools/floors.py) -e .
	for kernels in fused torch; do \
	    $(FLOORS) -m torchmix ri=0.2 wavenumber=7 horizon=2 t_end=2 kernels=$$kernels || exit; \
	done

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

keys: $(VENV)/.core
	$(BIN)/python tools/write_keys.py

# The manual as a site, in site/. For its search, serve it: $(BIN)/mkdocs serve
docs: $(VENV)/.docs
	$(BIN)/mkdocs build

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install "$(TORCH)" -e .
	touch $@

$(VENV)/.dev: $(VENV)/.core
	$(BIN)/python -m pip install -e ".[dev]"
	touch $@

$(VENV)/.docs: $(VENV)/.core
	$(BIN)/python -m pip install -e ".[docs]"
	touch $@
