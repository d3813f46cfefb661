# Each target makes the virtual environment that it needs, under $(VENV).
PYTHON ?= python3
VENV ?= .venv
PYTEST_FLAGS ?=

.PHONY: paper test lint notebooks run-notebooks check-notebooks

paper: $(VENV)/installed
	$(VENV)/bin/tsrmab reproduce

test: $(VENV)/installed-dev
	$(VENV)/bin/pytest -q -n 2 $(PYTEST_FLAGS)

lint: $(VENV)/installed-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

notebooks: $(VENV)/installed-notebooks
	$(VENV)/bin/jupyter lab notebooks

run-notebooks: $(VENV)/installed-dev
	$(VENV)/bin/jupyter execute --inplace notebooks/*.ipynb

check-notebooks: $(VENV)/installed-dev
	printf '%s\n' notebooks/*.ipynb | QUICK=1 xargs -n 1 -P 2 $(VENV)/bin/jupyter execute

$(VENV)/bin/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(VENV)/bin/pip
	$(VENV)/bin/pip install -q -e .
	touch $@

$(VENV)/installed-%: pyproject.toml | $(VENV)/bin/pip
	$(VENV)/bin/pip install -q -e ".[$*]"
	touch $@
