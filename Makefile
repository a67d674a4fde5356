# `make demo` and `make test` set up all that they need in .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NATIVE := setup.py pyproject.toml $(shell find csrc -type f)

.PHONY: demo test test-slow lint bench clean

demo: $(VENV)/.installed
	$(BIN)/torch-xbar demo

test: lint
	$(BIN)/python -m pytest

test-slow: $(VENV)/.test-tools
	$(BIN)/python -m pytest -m slow

lint: $(VENV)/.test-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.bench-tools
	$(BIN)/python benchmarks/run.py $(ARGS)

clean:
	rm -rf build dist *.egg-info torch_xbar/*.so $(VENV)/.installed

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Building against the environment's own torch saves installing it twice.
$(VENV)/.installed: $(NATIVE) | $(BIN)/python
	$(BIN)/pip install "pip>=25.1" "setuptools>=77" "torch>=2.10" "torchvision>=0.25"
	$(BIN)/pip install --no-build-isolation --editable .
	touch $@

$(VENV)/.test-tools: $(VENV)/.installed
	$(BIN)/pip install --group test
	touch $@

# The peers' own requirements would replace torch and need a plotting library that is not used here.
$(VENV)/.bench-tools: $(VENV)/.installed
	$(BIN)/pip install --group bench
	$(BIN)/pip install --no-deps --only-binary aihwkit "badcrossbar==1.1.*" "aihwkit==1.1.*"
	touch $@
