# Each target makes the virtual environment that it needs, under $(VENV).
PYTHON ?= python3
VENV ?= .venv
PYTEST_FLAGS ?=

.PHONY: paper test test-lowest lint notebooks run-notebooks check-notebooks

paper: $(VENV)/installed
	$(VENV)/bin/tsrmab reproduce

test: $(VENV)/installed-dev
	$(VENV)/bin/pytest -q -n 2 $(PYTEST_FLAGS)

# Every dependency at the lower bound that pyproject.toml declares, on Python 3.11.
test-lowest:
	python3.11 -m venv .venv-lowest
	sed -nE 's/.*"([a-z0-9-]+)>=([0-9.]+)".*/\1==\2/p' pyproject.toml > .venv-lowest/bounds.txt
	.venv-lowest/bin/pip install -q -c .venv-lowest/bounds.txt -e ".[dev]"
	.venv-lowest/bin/pytest -q -n 2 $(PYTEST_FLAGS)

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
	$(VENV)/bin/pip install -q --no-compile -e ".[$*]"
	touch $@
