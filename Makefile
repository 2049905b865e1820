PYTHON ?= $(shell command -v python3.11 || command -v python3)
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-all bench papers gpu-check gpu-bench

demo: $(VENV)/has-core
	$(BIN)/jaxgne sweep cournot --games 10000
	$(BIN)/jaxgne sweep participation-cournot --games 10000
	$(BIN)/jaxgne sweep demand-side --games 10000
	$(BIN)/jaxgne sweep flow-control --games 200

test: $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 -m "not slow"

test-all: test test-slow

test-slow: $(VENV)/has-test
	$(BIN)/pytest -q -n 2 -m slow

bench: $(VENV)/has-bench
	$(BIN)/python benchmarks/run.py

papers: $(VENV)/has-bench
	$(BIN)/python benchmarks/bforb_vs_forb.py --out results
	for paper in integer_games half_forward aggregative proximal selection; do \
		$(BIN)/python benchmarks/run.py $$paper --out results || exit; \
	done

# CUDA gets environments of its own, since JAX looks for a GPU wherever it finds the plug-in.
gpu-check:
	$(MAKE) .venv-gpu-check/has-gpu-check VENV=.venv-gpu-check
	.venv-gpu-check/bin/python benchmarks/gpu_check.py

gpu-bench:
	$(MAKE) .venv-gpu/has-gpu VENV=.venv-gpu
	.venv-gpu/bin/python benchmarks/run.py device

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-core: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e '.[$*]'
	touch $@
