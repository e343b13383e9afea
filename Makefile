# Needs only Python 3.11 with pip. uv goes into .tools, and the locked packages into .venv.
PYTHON ?= python3
UV := .tools/bin/uv
BIN := .venv/bin
INSTALLED := .venv/.installed
AZURITE := tests/azurite/node_modules/.package-lock.json
# Each worker has a core, so the libraries' own threads would only compete.
PYTEST := POLARS_MAX_THREADS=1 OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 \
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-system test-all lint install emulators lock docs

demo: $(INSTALLED)
	$(BIN)/dcee demo

test: $(INSTALLED)
	$(PYTEST) -m "not system"

# The daemon, a browser, Dask, Dagster on PostgreSQL, killed runs, clean installs, and the slow tests.
test-system: $(INSTALLED)
	$(PYTEST) -m system

# Both in one run, which imports the libraries and builds the shared fixtures only once.
test-all: $(INSTALLED)
	$(PYTEST)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: $(INSTALLED)

# Azure's storage emulator, which needs Node.js. Google's is among the locked Python packages.
emulators: $(AZURITE)

$(AZURITE): tests/azurite/package-lock.json
	cd tests/azurite && npm ci --ignore-scripts --no-audit --no-fund --loglevel=error

# The pages that are written from the code.
docs: $(INSTALLED)
	$(BIN)/dcee schema > docs/study.schema.json
	$(BIN)/python docs/key_page.py > docs/keys.md
	$(BIN)/python -m tests.estimation.test_refusals

lock: $(UV)
	$(UV) pip compile --quiet pyproject.toml --all-extras --group dev --universal --python-version 3.11 \
		--no-annotate --custom-compile-command "make lock" -o requirements.lock

$(UV):
	$(PYTHON) -m venv .tools && .tools/bin/pip install --quiet uv || $(PYTHON) -m pip install --quiet --upgrade --target .tools uv

$(INSTALLED): pyproject.toml requirements.lock | $(UV)
	$(UV) venv --quiet --allow-existing --python $(PYTHON) .venv
	$(UV) pip install --quiet --compile-bytecode --python $(BIN)/python -r requirements.lock --editable .
	touch $@
