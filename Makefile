PYTHON ?= python3
BIN := .venv/bin
EXAMPLE := CAS0OPSNRT_20252650000_DRs_H2C_ION.DSTEC

# The tests start hundreds of processes, and each would compile the package anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run demo quick test lint chaos soak fuzz bench docs image-check clean

run: .venv/has-base drop
	exec $(BIN)/dstec run --config config.toml $(ARGS)

demo: .venv/has-base
	exec $(BIN)/dstec run --demo $(ARGS)

quick: .venv/has-test
	$(BIN)/pytest -n 2 --dist worksteal -m "not server and not slow" $(ARGS)

test: .venv/has-test
	$(BIN)/pytest -n 4 --dist worksteal -m "not slow" $(ARGS)

lint: .venv/has-ci
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict service
	$(BIN)/lint-imports --no-cache

chaos: .venv/has-test
	$(BIN)/python -m tests.chaos $(ARGS)

soak: .venv/has-test
	$(BIN)/python -m tests.soak $(ARGS)

fuzz: .venv/has-ci
	$(BIN)/python -m tests.fuzz $(ARGS)

bench: .venv/has-bench
	$(BIN)/python -m bench $(ARGS)

docs: .venv/has-test
	$(BIN)/python -m tools.reference

image-check:
	deploy/check-image.sh

# Only on first use, so that a folder you have emptied stays empty.
drop: | .venv/has-base
	mkdir drop
	$(BIN)/python -m gzip < examples/$(EXAMPLE) > drop/$(EXAMPLE).gz

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/has-base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# Each of these extras includes `test`. Little of it is ever imported, so it is not compiled.
.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[$*]'
	touch $@ .venv/has-test .venv/has-base

clean:
	rm -rf .venv dist .mypy_cache .pytest_cache .ruff_cache
