PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint paper bench

demo: .venv/.installed
	$(BIN)/dtmp demo

test: .venv/.installed-dev
	$(BIN)/pytest

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# make bench CDNET=path/to/dataset2014 ARGS=--quick
bench: .venv/.installed-dev
	$(BIN)/python -m benchmarks.cdnet $(if $(CDNET),"$(CDNET)") $(ARGS)

# make paper CLIPS="folder/one video.avi"
paper: .venv/.installed-dev
	$(BIN)/python -m benchmarks.paper $(CLIPS)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --editable .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --editable '.[dev]'
	touch $@ .venv/.installed
