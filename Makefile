PYTHON ?= python3
BIN := .venv/bin
OLDEST ?= .venv-oldest
PYTEST := -m pytest --numprocesses logical --maxprocesses 8 --dist worksteal

.PHONY: demo test test-quick test-oldest lint docs paper quality layers bench classifier

demo: .venv/.base
	$(BIN)/torch-tln demo $(ARGS)

test: .venv/.dev
	$(BIN)/python $(PYTEST) $(ARGS)

# These train, compile graphs, solve SDPs or load large libraries in nearly every test.
SLOW := benchmarks examples training test_docs.py test_lightning.py test_pipelines.py \
	test_torch_compat.py certify/test_sdp.py codec/test_cone.py codec/test_consolidation.py \
	control/test_loop.py dynamics/test_cuda_kernel.py memory/test_operator.py nn/test_radii.py

test-quick: .venv/.dev
	$(BIN)/python $(PYTEST) -m "not slow" $(addprefix --ignore tests/,$(SLOW)) $(ARGS)

# The same tests with the oldest version of every dependency that pyproject.toml allows.
test-oldest: $(OLDEST)/.dev
	$(OLDEST)/bin/python $(PYTEST) $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The manual, in site/. A broken link or a docstring that cannot be read fails the build.
docs: .venv/.dev
	$(BIN)/mkdocs build --strict $(ARGS)

# These five rewrite their tables and figures in docs/. ARGS=--help lists their options.
paper: .venv/.base
	$(BIN)/python -m benchmarks.paper $(ARGS)

quality: .venv/.dev
	$(BIN)/python -m benchmarks.quality $(ARGS)

layers: .venv/.base
	$(BIN)/python -m benchmarks.layers $(ARGS)

bench: .venv/.dev
	$(BIN)/python -m benchmarks.speed $(ARGS)

# Without the full data sets, this one runs on the packaged digits and leaves docs/ alone.
# The two variables let glibc reuse large tensors, instead of mapping them anew in every step.
classifier: .venv/.dev
	MALLOC_MMAP_THRESHOLD_=1000000000 MALLOC_TRIM_THRESHOLD_=2000000000 \
		$(BIN)/python -m benchmarks.classifier $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --editable .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --editable ".[dev]"
	touch $@ .venv/.base

$(OLDEST)/bin/uv:
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/pip install uv

$(OLDEST)/.dev: pyproject.toml | $(OLDEST)/bin/uv
	$(OLDEST)/bin/uv pip install --python $(OLDEST)/bin/python --resolution lowest-direct \
		--upgrade --requirements pyproject.toml --extra dev --editable .
	touch $@
