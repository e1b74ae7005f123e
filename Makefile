PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-spark lint coverage bench

demo: .venv/with-plot
	$(BIN)/onlinekf demo --plot demo.png

test: .venv/with-test
	$(BIN)/pytest -q -n auto

test-spark: .venv/with-test .venv/with-spark
	$(BIN)/pytest -q -m spark tests/test_spark.py

lint: .venv/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

coverage: .venv/with-test
	NUMBA_DISABLE_JIT=1 $(BIN)/pytest -q -n auto --cov=onlinekf --cov-report=term-missing:skip-covered

bench: .venv/with-bench
	$(BIN)/python -m bench $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[$*]'
	touch $@
