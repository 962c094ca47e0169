# Each target makes the environment that it needs. PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
OUT ?= out/sids
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal
# Without bytecode, every process compiles every library that it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: example test test-slow test-all lint generated

# Fit the SIDS data, check R-INLA's fit against it, and write the report.
example: $(VENV)/installed
	test -e $(OUT)/run.json || $(BIN)/mbym fit configs/sids_mbym.toml --out $(OUT)
	$(BIN)/mbym validate $(OUT) examples/inla_sids
	$(BIN)/mbym report $(OUT)

test: $(VENV)/installed
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/installed
	$(PYTEST) -m slow $(ARGS)

test-all: $(VENV)/installed
	$(PYTEST) $(ARGS)

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Write again what follows from the declaration of the settings.
generated: $(VENV)/installed
	$(BIN)/python tools/generate.py

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[test,lint]"
	touch $@
