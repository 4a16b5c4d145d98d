PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt
DEVICE ?= auto
DATA ?= data
NEWEST ?= .venv-newest

.PHONY: demo test test-triton test-gpu test-install test-slow test-newest lint bench docs

demo: .venv/.base
	$(BIN)/python examples/many_questions.py
	$(BIN)/onebit regression --config configs/wide.yaml

test: .venv/.dev
	$(BIN)/pytest --device $(DEVICE) -n 2 --dist worksteal

test-triton: .venv/.triton
	TRITON_INTERPRET=1 $(BIN)/pytest tests/kernels/gpu/test_kernels.py --device cpu -n 2
	$(BIN)/pytest tests/kernels/gpu/test_compilation.py -n 2

test-gpu: .venv/.triton
	$(BIN)/pytest --device cuda tests tests/kernels/gpu/test_kernels.py

test-install: .venv/.dev
	$(BIN)/pytest tests/install/test_installed.py

test-slow: .venv/.dev
	$(BIN)/pytest tests/slow/test_memory_cap.py

# Without the constraints. From PyPI that is a CUDA build of torch, of several GB.
test-newest:
	$(PYTHON) -m venv $(NEWEST)
	$(NEWEST)/bin/pip install --quiet --upgrade torch transformers lightning accelerate -e '.[dev]'
	$(NEWEST)/bin/pip freeze | grep -E '^(torch|transformers|lightning)=='
	$(NEWEST)/bin/pytest --device $(DEVICE) -n 2 --dist worksteal

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.bench
	env -u OPENBLAS_L2_SIZE -u OPENBLAS_CORETYPE $(BIN)/python -m benchmarks --device $(DEVICE) --data $(DATA)

docs: .venv/.docs
	rm -rf build/pages && mkdir -p build/pages
	cp -r README.md docs examples build/pages
	$(BIN)/mkdocs build --strict

.venv/.base: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) torch==2.13.0
	$(INSTALL) -e .
	touch $@

.venv/.dev: .venv/.base
	$(INSTALL) -e '.[dev]'
	touch $@

# A CUDA build of torch brings its own Triton, so the constraints must not pin another.
.venv/.triton: .venv/.dev
	$(BIN)/python -c 'import triton' 2>/dev/null || $(INSTALL) triton==3.9.0
	touch $@

.venv/.bench: .venv/.dev
	$(INSTALL) -e '.[bench]'
	touch $@

.venv/.docs: .venv/.base
	$(INSTALL) -e '.[docs]'
	touch $@
