# Every target but `lock` builds .venv first. To choose its Python: make test PYTHON=python3.13
BIN := .venv/bin
STAMP := .venv/installed.stamp
export PYTHON

.PHONY: demo test test-slow lint notebooks install-check venv lock

demo: $(STAMP)
	$(BIN)/bayeshet demo

test: $(STAMP)
	$(BIN)/pytest

test-slow: $(STAMP)
	$(BIN)/pytest -m slow

lint: $(STAMP)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: $(STAMP)
	$(BIN)/python scripts/run_notebooks.py

install-check: $(STAMP)
	$(BIN)/python scripts/check_install.py

venv: $(STAMP)

# Skips the stamp, since installing the old lock would undo the upgrades to be recorded.
lock:
	@test -x $(BIN)/python || $(MAKE) venv
	$(BIN)/python scripts/lock.py

$(STAMP): requirements.lock pyproject.toml
	@sh scripts/build_venv.sh
	@touch $@
