PYTHON ?= python3
BIN := .venv/bin
KERNEL := $(wildcard causaljax/learners/trees/kernel/*)

.PHONY: study test test-slow test-all lint bench

study: .venv/.core
	$(BIN)/causaljax simulate --out study

test: .venv/.test
	$(BIN)/pytest -n auto --maxprocesses 4

# The cases that test-slow leaves out repeat its checks with more methods or more replicates.
test-slow: CASES := and not extended
test-all: test
test-slow test-all: .venv/.test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m "slow and not long $(CASES)"
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m "(long or manual) $(CASES)" --optimise

lint: .venv/.test .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(KERNEL)

bench: .venv/.bench
	$(BIN)/python -m benchmarks $(NAMES)

.venv/.core: pyproject.toml setup.py $(KERNEL)
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.test .venv/.lint .venv/.bench: .venv/.%: .venv/.core
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
