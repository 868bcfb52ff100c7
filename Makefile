# The first supported Python on PATH; name another with `make PYTHON=/path/to/python3.12 ...`.
SUPPORTED = -c 'import sys; sys.exit(not (3, 11) <= sys.version_info[:2] <= (3, 12))'
PYTHON ?= $(shell for p in python3 python3.12 python3.11; do \
	$$p $(SUPPORTED) 2>/dev/null && echo $$p && exit; done; echo python3)
VENV ?= .venv
# PyTorch is large, so the DeepCache baseline is tested only with EXTRAS=dev,peers,deepcache.
EXTRAS ?= dev,peers
# One more worker than cores, since many tests wait for a server.
PYTEST_FLAGS ?= -n 3 --dist worksteal
PORT ?= 9092

BIN = $(VENV)/bin
# The tests start hundreds of processes, which would each compile every library again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test broker install supported-python

demo: install
	$(BIN)/hrs demo

test: $(VENV)/installed-$(EXTRAS)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/pytest $(PYTEST_FLAGS)

broker: supported-python
	@$(PYTHON) tests/support/kafka_server.py --port $(PORT)

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	@touch $@

$(VENV)/installed-$(EXTRAS): pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[$(EXTRAS)]'
	@touch $@ $(VENV)/installed

$(BIN)/python:
	@$(MAKE) --no-print-directory supported-python
	$(PYTHON) -m venv $(VENV) || { rm -f $@; exit 1; }

supported-python:
	@$(PYTHON) $(SUPPORTED) 2>/dev/null || { \
		echo "hrs needs Python 3.11 or 3.12, as Bytewax 0.21.1 has no wheels for later versions," \
			"but $(PYTHON) is $$($(PYTHON) --version 2>&1)."; \
		echo "Install one and run: make PYTHON=/path/to/python3.12 demo"; exit 1; } >&2
