PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test docs lowest benchmarks soak targets

demo: $(VENV)/has-rl
	$(BIN)/secure-gym demo

test: $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/mkdocs build --strict
	$(BIN)/pytest -q -n 2

docs: $(VENV)/has-test
	$(BIN)/python -m tools.notebook
	$(BIN)/mkdocs build --strict

lowest: $(VENV)/has-test
	$(BIN)/python -m tools.lowest

benchmarks: $(VENV)/has-rl $(VENV)/has-peers
	$(BIN)/python -m benchmarks $(ONLY)

targets: $(VENV)/has-test
	$(BIN)/pytest -q tests/targets.py

soak: $(VENV)/has-test
	$(BIN)/python -m soak $(OPTIONS)

$(VENV)/has-%: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -c constraints.txt -e ".[$*]"
	touch $@
