PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

.PHONY: demo test quick lint

demo: $(VENV)/installed
	$(BIN)/coverindex demo

test: $(VENV)/installed-dev
	$(BIN)/pytest -n logical --maxprocesses 4 --dist loadfile -rfEs

quick: $(VENV)/installed-dev
	$(BIN)/pytest -n logical --maxprocesses 4 --dist loadfile -rfEs -m "not slow"

lint: $(VENV)/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/python -m tools.generate_stubs --check

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/installed
