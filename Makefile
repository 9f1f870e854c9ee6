# Every target makes the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
RUN := $(VENV)/bin/python

.PHONY: demo test lint docs notebooks bench

demo: $(VENV)/.has-core
	$(RUN) -m jaxreflect

# MARK=versions runs only the tests that depend on the version of JAX or of a bridge.
test: $(VENV)/.has-test
	$(RUN) -m pytest -q -n auto --dist worksteal -m "$(MARK)"

lint: $(VENV)/.has-dev
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	$(VENV)/bin/lint-imports

docs: $(VENV)/.has-dev
	$(RUN) .ci/examples.py README.md docs/*.md
	$(RUN) -m mkdocs build --strict

# SAVE=--save writes the outputs back into the notebooks.
notebooks: $(VENV)/.has-dev
	$(RUN) .ci/notebooks.py $(SAVE) notebooks/*.ipynb

# ONLY="steps ess" runs some of them. bench/posteriordb.py needs data, and is run apart.
bench: $(VENV)/.has-bench
	$(RUN) -m bench $(ONLY)

$(RUN):
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-core: pyproject.toml | $(RUN)
	$(RUN) -m pip install -q -e .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(RUN)
	$(RUN) -m pip install -q -e ".[$*]"
	touch $@
