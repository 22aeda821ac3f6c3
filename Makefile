PYTHON ?= python3
BIN := .venv/bin
KERNEL := $(wildcard causaljax/learners/trees/kernel/*)

.PHONY: study test test-slow test-all lint docs docs-output bench

study: .venv/.core
	$(BIN)/causaljax simulate --out study

test: .venv/.test
	$(BIN)/pytest -n auto --maxprocesses 4

# The extended tests take turns, so that a few commits in a row run them all.
TURN ?= $(shell git rev-list --count HEAD 2>/dev/null || echo 0)
test-slow: CASES := --turn $(TURN)
test-all: CASES := --generated 300
test-all: test
test-slow test-all: .venv/.test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m "(slow or manual) and not long" $(CASES)
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m long $(CASES) --optimise

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(KERNEL)

docs: .venv/.dev
	rm -rf docs/reference
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs site
	test -f site/reference/causaljax.estimate.html  # a module that lists nothing is no error to Sphinx

docs-output: .venv/.test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m 'manual or slow' -k prints --write-output

bench: .venv/.bench
	$(BIN)/python -m benchmarks $(NAMES)

# Every installation builds the kernel, so each one also stands for the smaller ones.
.venv/.test .venv/.dev .venv/.bench: EXTRA = [$*]
.venv/.dev: ALSO = .venv/.test
.venv/.core .venv/.test .venv/.dev .venv/.bench: .venv/.%: pyproject.toml setup.py $(KERNEL)
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.$(EXTRA)'
	touch .venv/.core $(ALSO) $@
