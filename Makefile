PYTHON ?= python3
BIN := .venv/bin
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)

.PHONY: demo test test-spark test-cluster test-live live-tools test-mqtt wheel weights test-lowest lint coverage bench docs

demo: .venv/with-plot
	$(BIN)/onlinekf demo --plot demo.png

test: .venv/with-test
	$(BIN)/pytest -q -n auto

test-spark: .venv/apart/spark-test/ready
	$(<D)/bin/pytest -q -m spark tests/test_spark.py tests/test_dependencies.py

test-cluster: .venv/apart/spark-test/ready
	$(<D)/bin/pytest -q -m cluster tests/test_cluster.py

# The service against real programs. On Debian and Ubuntu, those that are missing are installed.
LIVE_TOOLS := mosquitto mosquitto_sub prometheus chromium openssl
live-tools test-live test-mqtt: export PATH := $(PATH):/usr/sbin:/usr/local/sbin
live-tools:
	@for tool in $(LIVE_TOOLS); do command -v $$tool >/dev/null || { \
		$(SUDO) apt-get update -qq && $(SUDO) apt-get install -y -qq --no-install-recommends \
			mosquitto mosquitto-clients prometheus chromium openssl || { echo "install $$tool first"; exit 1; }; }; done

test-live: .venv/with-test .venv/with-live-test live-tools
	$(BIN)/pytest -q -m 'live or mqtt' tests/service tests/cli/test_mqtt.py

test-mqtt: .venv/with-test live-tools
	$(BIN)/pytest -q -m mqtt tests/cli/test_mqtt.py

# A wheel that carries the kernels, compiled for this processor and these versions. Elsewhere it compiles as usual.
wheel: .venv/with-plot
	rm -rf onlinekf/compiled build/kernels
	NUMBA_CACHE_DIR=build/kernels ONLINEKF_EXPORT_KERNELS=1 $(BIN)/python -c "import onlinekf; onlinekf.warm_up()"
	$(BIN)/python -m pip wheel -q --no-deps --wheel-dir dist .
	rm -rf onlinekf/compiled build/kernels

weights: .venv/with-training
	$(BIN)/python -m training

# The lowest declared version of each dependency, in an environment of its own.
test-lowest: | $(BIN)/python
	$(BIN)/python -m pip install -q uv
	$(BIN)/uv venv -q --clear --python $(BIN)/python .venv/lowest
	$(BIN)/uv pip install -q --python .venv/lowest --resolution lowest-direct -e '.[plot,parquet,excel]'
	$(BIN)/uv pip freeze --python .venv/lowest --exclude-editable | \
		grep -iE '^(numpy|numba|river|scipy|narwhals|typer|rich|python-dateutil|matplotlib|openpyxl|defusedxml|pyarrow)==' \
		| tee .venv/lowest/pins.txt
	$(BIN)/uv pip install -q --python .venv/lowest -c .venv/lowest/pins.txt -e '.[test]'
	.venv/lowest/bin/pytest -q -n auto

docs: .venv/with-docs .venv/with-test
	MPLBACKEND=Agg $(BIN)/python -m docs.pictures
	$(BIN)/zensical build --strict

lint: .venv/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

coverage: .venv/with-test
	NUMBA_DISABLE_JIT=1 $(BIN)/pytest -q -n auto --cov=onlinekf --cov-report=term-missing:skip-covered

bench: .venv/apart/bench/ready
	$(<D)/bin/python -m bench $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/with-test: NEWEST := 'pandas>=3'

# pyspark and statsforecast need pandas 2, so they get environments of their own.
.venv/apart/%/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install -q -e '.[$*]'
	touch $@

.venv/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[$*]' $(NEWEST)
	touch $@
