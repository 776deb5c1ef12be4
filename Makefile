PYTHON ?= python3
BIN := .venv/bin

.PHONY: venv run test quick lint

venv: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev,cluster]"
	touch $@

run: venv
	$(BIN)/adp compare

test: venv
	$(BIN)/pytest -n 2 --dist loadfile

quick: venv
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

lint: venv
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
