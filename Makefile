PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

# Tests run side by side, where OpenMP's idle threads would spin against each other.
export OMP_WAIT_POLICY ?= passive

.PHONY: demo test test-slow lint

demo: $(INSTALLED)
	$(BIN)/fushap demo

test: lint
	$(BIN)/pytest -m "not slow" --numprocesses 2 --dist loadscope

test-slow: $(INSTALLED)
	$(BIN)/pytest -m slow

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[all,dev]"
	touch $@
