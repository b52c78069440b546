# Each target does its own set-up, in .venv.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
TEST_PACKAGES := gcc pkg-config libsystemd-dev python3-dev golang-go openssl poppler-utils strace e2fsprogs

.PHONY: demo test lint test-faults test-system bench deb

demo: .venv/.runtime
	$(BIN)/subjectd demo

test: .venv/.development
	$(BIN)/pytest -q -n 3 --dist loadfile

lint: .venv/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-faults: .venv/.development
	SUBJECTD_FAULTS=long $(BIN)/pytest -q --timeout 3600 tests/faults

test-system: .venv/.development
	scripts/need-packages debootstrap systemd-container
	$(BIN)/pytest -q --timeout 1800 -o addopts=--import-mode=importlib tests/system

bench: .venv/.development
	scripts/need-packages postgresql
	$(BIN)/python -m bench

deb:
	packaging/build

.venv/.runtime: pyproject.toml constraints.txt
	$(PYTHON) -c 'import ensurepip' 2>/dev/null || scripts/need-packages python3-venv
	$(PYTHON) -m venv .venv
	$(INSTALL) 'pip>=25.1'
	$(INSTALL) --editable .
	touch $@

.venv/.development: .venv/.runtime
	scripts/need-packages $(TEST_PACKAGES)
	$(INSTALL) --editable '.[all]' --group dev
	touch $@
