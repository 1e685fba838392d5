PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test benchmarks

demo: $(VENV)/has-rl
	$(BIN)/secure-gym demo

test: $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2

benchmarks: $(VENV)/has-rl $(VENV)/has-peers
	$(BIN)/python -m benchmarks $(ONLY)

$(VENV)/has-%: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -c constraints.txt -e ".[$*]"
	touch $@
