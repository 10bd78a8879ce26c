PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST := $(VENV)/oldest

.PHONY: demo test test-oldest lint benchmarks notebooks

demo: $(VENV)/.installed
	$(BIN)/mgljax demo

test: $(VENV)/.dev
	$(BIN)/pytest -q -n auto --dist loadgroup

# Old releases use parts of their own dependencies that have since been deprecated.
test-oldest: $(OLDEST)/.installed
	$(OLDEST)/bin/pytest -q -W ignore::DeprecationWarning tests/test_smoke.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: $(VENV)/.dev
	$(BIN)/python benchmarks/first_answer.py
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/selection.py
	$(BIN)/python benchmarks/vines.py
	$(BIN)/python benchmarks/intervals.py
	$(BIN)/python benchmarks/smooths.py speed
	$(BIN)/python benchmarks/insurance.py speed

notebooks: $(VENV)/.dev
	$(BIN)/jupyter-execute --inplace notebooks/*.ipynb
	$(BIN)/python tools/tidy_notebooks.py

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.dev: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e ".[dev]"
	touch $@ $(VENV)/.installed

# Every "name>=version" in pyproject.toml is installed as exactly that version.
$(OLDEST)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(OLDEST)
	sed '/^requires = /d' pyproject.toml | grep -oE '"[A-Za-z0-9_.-]+>=[0-9.]+' | sed 's/"//; s/>=/==/' > $(OLDEST)/bounds.txt
	$(OLDEST)/bin/pip install -q -c $(OLDEST)/bounds.txt -e ".[numpyro]" pytest pytest-xdist
	touch $@
