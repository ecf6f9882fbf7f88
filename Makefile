# `make up` runs the product and `make test` tests it. Each sets up what it needs in .venv.
PYTHON ?= python3
ARGS ?=
FROM_SOURCE ?=
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
COMPILE_FOR = $(BIN)/ucran simulate $(1) --slots 1 >/dev/null 2>&1

# Without its bytecode, each of the many processes would compile the package anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: up test test-docker lint docs reference stubs pins clean

up: .venv/has-product
	@exec $(BIN)/ucran up $(ARGS)

# The solver is compiled first, or several tests would do that at once. Many tests mostly wait, so
# there are more workers than a small machine has cores.
test: .venv/has-test
	@$(call COMPILE_FOR,paper) & $(call COMPILE_FOR,campus); wait
	@$(call COMPILE_FOR,campus --set control.receiver=zf) & $(call COMPILE_FOR,busy-campus); wait
	$(BIN)/pytest -m 'not docker' --numprocesses 4 --dist loadgroup $(ARGS)

test-docker: .venv/has-test
	$(BIN)/pytest -m docker $(ARGS)

lint: .venv/has-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint protos
	$(BIN)/buf breaking protos --against tests/formats/1/protocol.binpb
	$(BIN)/buf breaking protos --against tests/formats/2/protocol.binpb
	$(BIN)/python scripts/generate_stubs.py --check

docs: .venv/has-docs
	$(BIN)/python scripts/generate_reference.py --check
	$(BIN)/mkdocs build

reference: .venv/has-product
	$(BIN)/python scripts/generate_reference.py

stubs: .venv/has-lint
	$(BIN)/python scripts/generate_stubs.py

# Moves every pin to the newest version that pyproject.toml allows.
pins: .venv/has-lint
	$(BIN)/uv pip compile pyproject.toml --all-extras --universal --python-version 3.11 --upgrade \
		--no-header --no-annotate --quiet --output-file constraints.txt

clean:
	rm -rf .venv

.venv/has-product: pyproject.toml constraints.txt
	@$(if $(FROM_SOURCE),true,$(PYTHON) scripts/check_platform.py)
	@echo "Installing ucran into .venv, which takes a minute or two." >&2
	@$(PYTHON) -m venv .venv
	@$(INSTALL) $(if $(FROM_SOURCE),--verbose,--only-binary :all:) --editable . >&2 || { \
		echo "If a library has no wheel for this system, make FROM_SOURCE=1 builds it." >&2; exit 1; }
	@touch $@

.venv/has-test: .venv/has-product
	$(INSTALL) --editable '.[test]'
	@touch $@

.venv/has-docs: .venv/has-product
	$(INSTALL) --editable '.[docs]'
	@touch $@

.venv/has-lint: .venv/has-test
	$(INSTALL) --editable '.[test,lint]'
	@touch $@
