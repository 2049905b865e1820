PYTHON ?= $(shell command -v python3.11 || command -v python3)
BIN := .venv/bin

.PHONY: demo test bench

demo: .venv/has-core
	$(BIN)/jaxgne sweep cournot --games 10000
	$(BIN)/jaxgne sweep participation-cournot --games 1000

test: .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2

bench: .venv/has-bench
	$(BIN)/python -m benchmarks.peers
	$(BIN)/python -m benchmarks.derivatives
	$(BIN)/python -m benchmarks.robustness

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/has-core: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	touch $@

.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e '.[$*]'
	touch $@
