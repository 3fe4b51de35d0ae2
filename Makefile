PYTHON ?= python3
RUNS ?= 1
BIN := .venv/bin

.PHONY: demo test test-system test-long compare lint fault-schedules bench ablation figures

demo: .venv/.installed
	$(BIN)/dfrelay run paper

compare: .venv/.installed
	$(BIN)/python -m benchmarks.compare building --runs $(RUNS)

test: .venv/.installed-dev
	$(BIN)/pytest --numprocesses 2 -m "not system and not long"

test-system: .venv/.installed-dev
	$(BIN)/pytest --numprocesses 2 -m "system and not long and not realtime" --dist worksteal
	$(BIN)/pytest -m "realtime and not long"

test-long: .venv/.installed-dev
	$(BIN)/pytest -m long

lint: .venv/.installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

fault-schedules: .venv/.installed-dev
	$(BIN)/python -m tests.agents.schedules 10000 1
	$(BIN)/python -m tests.agents.schedules 1000 2
	$(BIN)/python -m tests.agents.schedules 500 air

bench: .venv/.installed-dev
	$(BIN)/python -m benchmarks

ablation: .venv/.installed-dev
	$(BIN)/python -m benchmarks.ablation

figures: .venv/.installed-dev
	$(BIN)/python -m benchmarks.figures figures

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable ".[dev]"
	touch $@ .venv/.installed
