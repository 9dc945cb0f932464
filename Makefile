PYTHON ?= python3
BIN := .venv/bin
EXTRAS := dev,andes,cluster,cross,cuda,helics,pandapower,sumo
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: demo install test test-slow test-long lint bench docs

demo: install
	$(BIN)/neuralpi run ne39

install: .venv/.installed

test: .venv/.installed-for-development
	$(PYTEST) -m "not slow and not long"

test-slow: .venv/.installed-for-development
	$(PYTEST) -m "slow and not long"

test-long: .venv/.installed-for-development
	$(PYTEST) -m long

lint: .venv/.installed-for-development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.installed-for-development
	for topic in main_job training gpu validation controller_step plant_fmu grid_import; do \
		$(BIN)/python benchmarks/$$topic.py || exit; \
	done

docs: install
	$(BIN)/python -m neuralpi.study.reference docs

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/.installed-for-development: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[$(EXTRAS)]"
	touch $@ .venv/.installed
