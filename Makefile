# Each target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := -m pytest -q -n auto --dist worksteal --durations 15

.PHONY: demo test test-slow test-heavy test-both test-smoke test-floors lint bench docs pictures

demo: $(VENV)/.core
	$(BIN)/python examples/demo.py

test: $(VENV)/.dev
	$(BIN)/python $(PYTEST) -m "not slow and not heavy"

test-slow test-heavy: test-%: $(VENV)/.dev
	$(BIN)/python $(PYTEST) -m $*

# The quick and the slow tests in one run, so that they share their programs.
test-both: $(VENV)/.dev
	$(BIN)/python $(PYTEST) -m "not heavy"

test-smoke: $(VENV)/.dev
	HBJAX_COMPILER=default $(BIN)/python $(PYTEST) tests/test_smoke.py

# The lowest versions allowed, in an environment of their own. They may warn of their own age.
test-floors: .venv-floors/.floors
	HBJAX_COMPILER=default .venv-floors/bin/python -m pytest -q -W default tests/test_smoke.py \
		tests/tables/test_typed.py tests/tables/test_sparse.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ONLY)

# The manual as a site that needs no network: open site/index.html.
docs: $(VENV)/.docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m mkdocs build

pictures: $(VENV)/.dev
	$(BIN)/python docs/tools/pictures.py $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.dev $(VENV)/.bench $(VENV)/.docs: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@

.venv-floors/.floors: pyproject.toml .ci/floors.py
	$(PYTHON) -m venv --clear .venv-floors
	.venv-floors/bin/python .ci/floors.py > .venv-floors/floors.txt
	.venv-floors/bin/python -m pip install -q -c .venv-floors/floors.txt \
		-e ".[biom,cli,formula,numpyro,plot]" hypothesis mpmath odfpy openpyxl polars pytest \
		xlsxwriter xlwt
	touch $@
