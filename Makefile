PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test long mutants lint bench soak fuzz vm deb docs screenshot reference lock priors

demo: .venv/ready
	$(BIN)/cellward demo $(ARGS)

# The tests start many processes. Where bytecode is switched off, each would compile SciPy and scikit-learn anew.
PYTEST := PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

test: .venv/ready
	$(PYTEST) -m 'not long' $(ARGS)

long: .venv/ready
	$(PYTEST) -m long $(ARGS)

mutants: .venv/ready
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.mutants $(ARGS)

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/ready
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.benchmarks $(ARGS)

soak: .venv/ready
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.soak $(ARGS)

fuzz: .venv/ready
	$(BIN)/pip install --quiet atheris
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.fuzz $(ARGS)

vm: .venv/ready
	$(BIN)/python -m tests.vm $(ARGS)

deb: .venv/ready
	deploy/debian/build
	deploy/debian/repository

priors: .venv/ready
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m cellward_lab.priors $(or $(DATA),$(error Give the logs as DATA=folder; see docs/measurements.md)) $(ARGS)

screenshot: .venv/ready
	$(BIN)/python -m tests.screenshots $(ARGS)

reference: .venv/ready
	$(BIN)/python -m tests.reference

# A broken link is a warning, and a warning fails the build.
docs: .venv/ready
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --nitpicky docs build/docs

lock: .venv/ready
	$(BIN)/pip install --quiet uv
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --extra dev --no-header --no-annotate \
		pyproject.toml --output-file requirements.lock

.venv/ready: pyproject.toml requirements.lock
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Cellward needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --constraint requirements.lock --editable '.[dev]'
	touch $@
