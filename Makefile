PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

# Packages are installed uncompiled, which is quicker, so Python must cache what it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test lint docs benchmark cuda lowest

run: $(READY)
	$(BIN)/torchbayes cluster --out runs/penguins-$$(date +%Y%m%d-%H%M%S)

test: $(READY)
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(READY)
	$(BIN)/mkdocs build

# torchgmm and tgmm pin dependencies that they do not need here.
benchmark: $(READY)
	$(BIN)/pip install -q -c constraints.txt -r benchmarks/requirements.txt
	$(BIN)/pip install -q -c constraints.txt --no-deps torchgmm tgmm
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks $(ARGS)

# For a machine with a GPU. It installs nothing, and runs in the environment of $(PYTHON).
cuda:
	$(PYTHON) -c "import torch; assert torch.cuda.is_available(), 'PyTorch sees no GPU'"
	$(PYTHON) -m pytest -q -k "cuda or gpu"
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(PYTHON) -m benchmarks.gpu

# The tests on the lowest versions that pyproject.toml allows, in an environment of their own.
lowest:
	$(PYTHON) -m venv .venv-lowest
	sed -nE 's/.*"([a-z-]+)(\[[a-z]+\])?>=([0-9.]+).*/\1==\3/p' pyproject.toml \
		| grep -v setuptools > .venv-lowest/floors.txt
	.venv-lowest/bin/pip install -q -c .venv-lowest/floors.txt -e ".[dev]"
	.venv-lowest/bin/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal $(ARGS)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q --no-compile torch==2.13.0
	$(BIN)/pip install -q --no-compile -c constraints.txt -e ".[dev]"
	touch $@
