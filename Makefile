VENV ?= .venv
ifeq ($(OS),Windows_NT)
PYTHON ?= python
BIN = $(VENV)/Scripts
else
PYTHON ?= python3
BIN = $(VENV)/bin
endif

# pip would write the bytecode of every module. Python writes that of the few in use.
unexport PYTHONDONTWRITEBYTECODE
# The tests run in two processes, whose BLAS and PyTorch threads would fight over the cores.
quick test: export OMP_NUM_THREADS = 1
PYTEST = $(BIN)/pytest -q -n 2 --dist worksteal --compiled
TOGETHER = $(MAKE) --no-print-directory -j 2

.PHONY: demo quick test compiled lint lint-and-manual docs lowest benchmarks soak targets

demo: $(VENV)/has-rl
	$(BIN)/secure-gym demo

quick: $(VENV)/has-quick
	+$(TOGETHER) compiled lint
	$(PYTEST) @tests/quick.txt

# Compiling needs none of the large libraries, so it runs while pip installs them.
test: $(VENV)/has-quick
	+$(TOGETHER) compiled lint-and-manual
	$(PYTEST) $(OPTIONS)

compiled: $(VENV)/has-quick
	$(BIN)/python -m secure_gym compile

lint: $(VENV)/has-quick
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

lint-and-manual: $(VENV)/has-test
	$(MAKE) --no-print-directory lint
	$(BIN)/mkdocs build --strict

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

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml constraints.txt | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --no-compile -c constraints.txt -e ".[$*]"
	touch $@
