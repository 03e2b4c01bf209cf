PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
LOWEST := .venv-lowest
SPARK35 := .venv/spark35
DATA := specs/data/clicks.parquet
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: demo test test-platforms test-spark35 test-lowest check-outputs lint lint-platforms docs bench calibrate setup lock

demo: $(INSTALLED) $(DATA)
	$(BIN)/scalestat run specs/hmda.yaml

test: $(INSTALLED)
	$(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder $(ARGS)

# Servers, clusters and installations that would take CI past its time.
test-platforms: $(INSTALLED)
	$(BIN)/pytest -q -m platforms $(ARGS)

# Spark 3.5 beside today's other libraries. It needs Java 17.
test-spark35: $(INSTALLED)
	$(BIN)/uv venv -q --clear -p $(BIN)/python $(SPARK35)
	$(BIN)/uv pip install -q -p $(SPARK35) './skinny[lakes]' 'pyspark==3.5.*' 'pandas<3' setuptools pytest
	$(SPARK35)/bin/pytest -q -m '' tests/backends/test_spark*.py $(ARGS)

# What users install, at exactly its lower bounds; all else is as new as those allow. Needs Python 3.11.
test-lowest: $(INSTALLED)
	$(BIN)/uv venv -q --clear -p $(BIN)/python $(LOWEST)
	$(BIN)/uv pip compile -q pyproject.toml --extra databases --extra examples --extra lakes --extra surveys \
		-p $(LOWEST) --resolution lowest-direct --no-deps -o $(LOWEST)/bounds.txt
	$(BIN)/uv pip install -q -p $(LOWEST) -c $(LOWEST)/bounds.txt -e '.[dev]'
	PATH="$(CURDIR)/$(LOWEST)/bin:$$PATH" $(LOWEST)/bin/pytest -q -n 2 --dist loadfile --no-loadscope-reorder $(ARGS)

# Needs pdflatex, poppler, LibreOffice and chromium. The pictures stay in out/check/outputs.
check-outputs: $(INSTALLED)
	mkdir -p out
	$(BIN)/pytest -q tests/output/check_rendered.py --basetemp out/check $(ARGS)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

lint-platforms: $(INSTALLED)
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32
	$(BIN)/mypy --platform darwin --cache-dir .mypy_cache/darwin

docs: $(INSTALLED)
	$(BIN)/mkdocs build --strict

# ARGS="--help" lists the rows and the options.
bench: $(INSTALLED) $(DATA)
	$(BIN)/python -m benchmarks $(ARGS)

calibrate: $(INSTALLED)
	$(BIN)/python -m benchmarks.calibrate $(ARGS)

setup: $(INSTALLED) $(DATA)

# Keeps the pins that pyproject.toml still allows; ARGS=--upgrade renews them all.
lock: $(INSTALLED)
	$(BIN)/uv pip compile -q pyproject.toml --extra dev --extra bench --universal --python-version 3.11 \
		--no-header --no-annotate -o requirements.lock $(ARGS)

# uv is the faster installer, but only pip knows of a mirror set in pip's configuration.
# Bytecode is compiled now, or the first run would pay for it, and every run where Python may not write it.
$(INSTALLED): requirements.lock
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q uv
	$(BIN)/uv pip install -q -p .venv --compile-bytecode --no-deps -r requirements.lock -e . \
		|| $(BIN)/python -m pip install -q --no-deps -r requirements.lock -e .
	$(BIN)/python -m compileall -q scalestat
	touch $@

$(DATA): specs/fetch.py | $(INSTALLED)
	$(BIN)/python specs/fetch.py
