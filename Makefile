PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin

.PHONY: demo test lint bench clean

demo: $(VENV)/.demo
	$(BIN)/gridkeel-sim demo $(ARGS)

test: $(VENV)/.dev
	@bash .ci/install-tools || echo "The tests that need those packages will be skipped."
	PATH="$(BIN):$$PATH" $(BIN)/pytest -n 2 $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.demo
	$(BIN)/gridkeel-sim bench $(ARGS)

clean:
	rm -rf $(VENV) build dist

# One stamp file for each extra, so that the demo does not wait for the test tools.
$(VENV)/.%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
