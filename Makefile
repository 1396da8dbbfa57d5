PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo demo-app test test-slow test-servers coverage search mutants conformance lint messages soak bench fuzz

# The demo has an environment of its own, so that it starts without the test tools.
.venv-demo/ready: pyproject.toml Makefile
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/pip install --quiet --editable ".[firstparty]"
	touch $@

$(VENV)/ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet "pip>=25.1"
	$(BIN)/pip install --quiet --editable . --group test --group lint
	touch $@

demo: .venv-demo/ready
	@.venv-demo/bin/python -m example_project.demo

# In a second terminal, while the demo runs.
demo-app: .venv-demo/ready
	@.venv-demo/bin/python -m example_project.app

# Without npm, the tests that need these packages are skipped, and say so.
tests/%/node_modules/.ready: tests/%/package.json
	-command -v npm >/dev/null && cd tests/$* && npm install --silent --no-audit --no-fund --no-package-lock && touch node_modules/.ready

test: $(VENV)/ready tests/node/node_modules/.ready
	$(BIN)/pytest --numprocesses auto --dist loadfile -m "not slow" $(ARGS)

test-slow: $(VENV)/ready tests/node/node_modules/.ready tests/node-slow/node_modules/.ready
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m slow $(ARGS)

SERVERS ?= postgresql:redis mariadb:database postgresql:database mariadb:redis sqlite:redis
test-servers: $(VENV)/ready
	for pair in $(SERVERS); do \
	  TEST_DATABASE=$${pair%:*} TEST_STORE=$${pair#*:} \
	    $(BIN)/pytest --numprocesses auto --dist loadfile --ignore tests/live $(ARGS) || exit 1; \
	done

coverage: $(VENV)/ready tests/node/node_modules/.ready
	$(BIN)/pytest --numprocesses auto --dist loadfile --ignore tests/live --cov $(ARGS)
	$(BIN)/coverage json --quiet -o - | $(BIN)/python -m tests.branches

search: $(VENV)/ready
	TEST_DATABASE=postgresql TEST_STORE=redis $(BIN)/pytest --numprocesses auto tests/search $(ARGS)

mutants: $(VENV)/ready tests/node/node_modules/.ready
	TEST_DATABASE=sqlite $(BIN)/pytest --quiet -p tests.mutants.run --ignore tests/live $(ARGS)

conformance: $(VENV)/ready tests/node/node_modules/.ready
	$(BIN)/pytest -p tests.conformance.table -m spec --numprocesses auto --dist loadfile

lint: $(VENV)/ready tests/jslint/node_modules/.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	$(BIN)/python -m django makemigrations --check --dry-run --settings tests.settings
	cd tests/jslint && npm run --silent lint

messages: $(VENV)/ready
	$(BIN)/python -m tests.messages

soak: $(VENV)/ready
	$(BIN)/python -m soak $(ARGS)

bench: $(VENV)/ready
	$(BIN)/pip install --quiet --group bench
	$(BIN)/python -m bench $(ARGS)

MODEL_EXAMPLES ?= 200
fuzz: $(VENV)/ready
	$(BIN)/pip install --quiet --group fuzz
	$(BIN)/python -m tests.fuzz -max_total_time=120 $(ARGS)
	MODEL_EXAMPLES=$(MODEL_EXAMPLES) $(BIN)/pytest tests/model
