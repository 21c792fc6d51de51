# Every target sets up what it needs in .venv, at the versions in .ci/pins.txt.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-device docs benchmark cost

demo: .venv/examples.installed
	$(BIN)/python -m examples.fair_adult

test: .venv/test.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile

test-device: .venv/test.installed
	TORCH_SDD_TEST_DEVICES=$(or $(DEVICE),cuda) $(BIN)/pytest tests/integration/test_devices.py

docs: .venv/docs.installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict --config-file .mkdocs.yml

benchmark: .venv/benchmark.installed
	$(BIN)/python -m examples.benchmarks

cost: .venv/benchmark.installed
	$(BIN)/python -m examples.benchmarks.cost --device $(or $(DEVICE),cuda)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/%.installed: pyproject.toml .ci/pins.txt | $(BIN)/pip
	@echo "Installing the '$*' extra into .venv"
	$(BIN)/pip install --quiet --constraint .ci/pins.txt --editable '.[$*]'
	@touch $@
