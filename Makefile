PYTHON ?= python3
BIN := .venv/bin

KERNELS := setup.py dtmp_torch/kernels/constants.py dtmp_torch/kernels/cpu/compilation.py $(wildcard dtmp_torch/kernels/cpu/src/*)

.PHONY: demo test test-slow test-lowest check-gpu sanitize lint paper bench

demo: .venv/.installed
	$(BIN)/dtmp demo

test: .venv/.installed-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal -m "not slow"

test-slow: .venv/.installed-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal -m slow

# With every dependency at its lower bound, in an environment of its own: make test-lowest PYTHON=python3.10
LOWEST ?= .venv-lowest
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) tests/lowest.py > $(LOWEST)/lowest.txt
	$(LOWEST)/bin/pip install --editable '.[test]' --requirement $(LOWEST)/lowest.txt
	OMP_NUM_THREADS=1 $(LOWEST)/bin/pytest --numprocesses 2

# Try a GPU, and write results/gpu_report.md.
check-gpu: .venv/.installed-dev
	$(BIN)/dtmp check-gpu --output results/gpu_report.md $(ARGS)

sanitize: .venv/.installed-dev
	$(BIN)/python -m tests.kernels.sanitize

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

# make bench CDNET=path/to/dataset2014 ARGS=--quick
bench: .venv/.installed-dev
	$(BIN)/dtmp bench $(if $(CDNET),"$(CDNET)",--generated) --config configs/cdnet.toml --output results/bench $(ARGS)

# make paper CLIPS="folder/one video.avi"
paper: .venv/.installed-dev
	$(BIN)/python -m benchmarks.paper $(CLIPS)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml $(KERNELS) | $(BIN)/pip
	$(BIN)/pip install --editable .
	touch $@

.venv/.installed-dev: pyproject.toml $(KERNELS) | $(BIN)/pip
	$(BIN)/pip install --editable '.[dev]'
	touch $@ .venv/.installed
