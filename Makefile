# Each target makes the environment that it needs. PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
OUT ?= out/sids
BIN = $(VENV)/bin

.PHONY: example test lint

# Fit the SIDS data, check R-INLA's fit against it, and write the report.
example: $(VENV)/installed
	test -e $(OUT)/run.json || $(BIN)/mbym fit configs/sids_mbym.toml --out $(OUT)
	$(BIN)/mbym validate $(OUT) examples/inla_sids
	$(BIN)/mbym report $(OUT)

test: $(VENV)/installed
	$(BIN)/python -m pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal $(ARGS)

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[test,lint]"
	touch $@
