PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint paper quality bench

demo: .venv/.base
	$(BIN)/torch-tln demo $(ARGS)

test: .venv/.dev
	$(BIN)/python -m pytest $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# These three rewrite their tables and figures in docs/. ARGS=--help lists their options.
paper: .venv/.base
	$(BIN)/python -m benchmarks.paper $(ARGS)

quality: .venv/.base
	$(BIN)/python -m benchmarks.quality $(ARGS)

bench: .venv/.dev
	$(BIN)/python -m benchmarks.speed $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --editable .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --editable ".[dev]"
	touch $@ .venv/.base
