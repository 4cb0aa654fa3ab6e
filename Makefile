PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint paper

demo: .venv/.installed
	$(BIN)/dtmp demo

test: .venv/.installed-dev
	$(BIN)/pytest

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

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
