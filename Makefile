# Each target sets up what it needs in .venv. PYTHON must be 3.11 or newer.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: demo test lint bench bench-quality soak

demo: $(VENV)/has-runtime
	$(BIN)/gridtrack demo $(ARGS)

# Kernels compile once beforehand, not in every worker and daemon at the same time.
test: $(VENV)/has-test
	$(BIN)/python -c "from gridtrack.rehearsal import warm_up; warm_up()"
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist worksteal $(ARGS)

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.against_pandapower
	$(BIN)/python -m benchmarks.node_breaker
	$(BIN)/python -m benchmarks.scaling
	$(BIN)/python -m benchmarks.largest
	$(BIN)/python -m benchmarks.long_table
	$(BIN)/python -m benchmarks.throughput
	$(BIN)/python -m benchmarks.phasors
	$(BIN)/python -m benchmarks.polled_live

bench-quality: $(VENV)/has-bench
	$(BIN)/python -m benchmarks.alarms
	$(BIN)/python -m benchmarks.topology
	$(BIN)/python -m benchmarks.streams
	$(BIN)/python -m benchmarks.learning
	$(BIN)/python -m benchmarks.thin
	$(BIN)/python -m benchmarks.external_case

soak: $(VENV)/has-bench
	$(BIN)/python -m benchmarks.soak
	$(BIN)/python -m benchmarks.faults
	$(BIN)/python -m benchmarks.flood
	$(BIN)/python -m benchmarks.history

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-runtime: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	@touch $@

$(VENV)/has-%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[$*]"
	@touch $@
