PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check
LAYERS := events engine projections adapters

# Tests and benchmarks start hundreds of processes, and each would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo setup test check tree wheel-check git-check bench soak floors real-model

demo: .venv/.has-all
	$(BIN)/backtape demo

setup: .venv/.has-dev tree

test: .venv/.has-dev
	$(BIN)/pytest -n 3 --dist worksteal

check: .venv/.has-dev tree
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p backtape
	PYTHONPATH=build/tree $(BIN)/lint-imports --no-cache

wheel-check git-check: .venv/.has-dev
	.ci/installed $(@:-check=)

bench: .venv/.has-all .venv/.has-bench
	$(BIN)/python benchmarks/backtest.py
	$(BIN)/python benchmarks/orders.py --rounds 1

soak: .venv/.has-dev
	BACKTAPE_SOAK=1 $(BIN)/pytest -s $(addprefix tests/app/service/lifecycle/test_,surviving.py disk_faults.py partitions.py)

floors: .venv/.has-dev
	$(BIN)/python tests/floors.py

# Any OpenAI-compatible server on this machine: make real-model URL=http://127.0.0.1:11434/v1 MODEL=qwen3:8b
real-model: .venv/.has-dev
	BACKTAPE_TEST_MODEL_URL='$(or $(URL),$(error Give URL=, the address of a local model server))' \
		BACKTAPE_TEST_MODEL='$(MODEL)' $(BIN)/pytest -s tests/adapters/model/test_real_model.py

# Editors, mypy and import-linter cannot see through setuptools' package-dir mapping, so give them the installed shape.
tree:
	@mkdir -p build/tree/backtape
	@find build/tree/backtape -maxdepth 1 -type l ! -exec test -e {} \; -delete
	@for path in $(LAYERS) $(filter-out %/__pycache__,$(wildcard app/*)); do \
		test -e build/tree/backtape/$${path#app/} || ln -s ../../../$$path build/tree/backtape/; done

.venv/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Backtape needs Python 3.11 or later. Try: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.PRECIOUS: .venv/.has-%
.venv/.has-%: pyproject.toml constraints.txt | .venv/pyvenv.cfg
	$(INSTALL) -c constraints.txt -e '.[$*]'
	@$(BIN)/python -m compileall -q app $(LAYERS)
	@touch $@
