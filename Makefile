PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-standin

demo: .venv/installed
	$(BIN)/hoptorch capacity

test: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n 2 --dist worksteal

test-standin: .venv/installed
	$(BIN)/pytest -n 2 --dist worksteal --device standin

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -e ".[dev]"
	touch $@
