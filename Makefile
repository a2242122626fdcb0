PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: install demo test drill lint docs bench clean

install: .venv/.installed  ## curtaild, into .venv

demo: .venv/.installed
	$(BIN)/curtaild demo

test: .venv/.dev
	$(BIN)/pytest -n auto --dist worksteal $(ARGS)

drill: .venv/.dev  ## an event through the loss of each part; needs PostgreSQL
	$(BIN)/python -m harness.drill

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.dev  ## the JSON Schemas and the configuration reference
	$(BIN)/python -m tests.generated_docs

bench: .venv/.dev  ## only installs what benchmarks/ needs; docs/benchmarks.md has the commands
	$(PIP) -e '.[bench]'

clean:
	rm -rf .venv build dist

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "curtaild needs Python 3.11 or newer: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) -e .
	@touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) -e '.[dev]'
	@touch $@ .venv/.installed
