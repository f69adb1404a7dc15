PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

# Without cached bytecode, every process that a test or a benchmark starts would compile the package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: serve demo test test-lowest lint bench fuzz openapi lock install-all

# Pass flags as in: make serve ARGS="--port 8080"
serve: .venv/installed
	exec $(BIN)/isosketch serve $(ARGS)

demo: .venv/installed
	$(BIN)/isosketch demo

test: .venv/installed-dev
	$(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile $(ARGS)

# A core of the tests, with each dependency at its lower bound. It uses all of them except PySpark.
CORE := tests/released tests/certificates/test_verification.py tests/client/test_operations.py \
	tests/api/test_middleware.py tests/api/test_private.py tests/api/pages/test_report.py \
	tests/api/test_openapi.py::test_the_docs_page_loads_nothing_from_elsewhere \
	tests/cli/test_projection_commands.py tests/formats/test_json.py tests/formats/test_parquet.py \
	tests/test_sklearn.py

# Numba would otherwise overwrite the kernels that the other environment has cached.
test-lowest: .venv-lowest/installed
	NUMBA_CACHE_DIR=$(CURDIR)/.venv-lowest/kernels .venv-lowest/bin/pytest $(CORE) $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Peers get the BLAS kernel that suits this CPU, whatever the shell forces.
bench: .venv/installed-dev
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks $(ARGS)

fuzz: .venv/installed-dev
	$(INSTALL) atheris
	for parser in csv json jsonl npy fvecs npz arrays parquet arrow; do $(BIN)/python -m fuzz $$parser $(ARGS) || exit 1; done

openapi: .venv/installed
	$(BIN)/python -m isosketch.api.openapi > openapi/openapi.json

# The large downloads that only some tests need: Spark, PostgreSQL and the browser driver.
install-all: .venv/installed-dev
	$(INSTALL) --editable ".[dev,integration]"

# Resolves every dependency anew, in an environment of its own.
lock:
	rm -rf .venv-lock && $(PYTHON) -m venv .venv-lock
	.venv-lock/bin/python -m pip install --quiet ".[dev,integration]" hatchling editables
	.venv-lock/bin/python -m pip list --format=freeze --exclude isosketch --exclude pip --exclude setuptools > constraints.txt
	rm -rf .venv-lock

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("isosketch needs Python 3.11 or later: try make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv || { rm -rf .venv; exit 1; }

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[dev]"
	@touch $@ .venv/installed

.venv-lowest/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m venv .venv-lowest
	$(BIN)/python -m tests.support.lowest pyproject.toml > .venv-lowest/constraints.txt
	.venv-lowest/bin/python -m pip install --quiet --disable-pip-version-check --no-compile \
		--constraint .venv-lowest/constraints.txt --editable ".[parquet,privacy,sklearn]" \
		hypothesis mpmath pandas psutil pyjwt pytest pytest-timeout
	@touch $@
