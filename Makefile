# Bytewax 0.21.1 has wheels for no later Python than 3.12. If PYTHON is not one of these, uv finds
# another on this machine or downloads one.
SUPPORTED = >=3.11,<3.13
PYTHON ?= python3
VENV ?= .venv
# Optional parts, such as EXTRAS=peers: see docs/install.md. The tests always get dev and peers.
EXTRAS ?=
# One more worker than the two cores of CI, since many tests wait for a server.
PYTEST_FLAGS ?= -n 3 --dist worksteal
PORT ?= 9092
prefix = /usr/local

BIN = $(VENV)/bin
UNITS = $(notdir $(wildcard deploy/*.service))
UNIT_DIR = $(DESTDIR)$(prefix)/lib/systemd/system
ROTATION = $(DESTDIR)/etc/logrotate.d/hrs
UV := $(or $(shell command -v uv),.uv/bin/uv)
SOURCES = $(shell find hrs_cache operators pipeline -name '*.py')
INTERPRETER = $(or $(shell $(PYTHON) 2>/dev/null -c \
	'import sys; (3, 11) <= sys.version_info < (3, 13) and print(sys.executable)'),$(SUPPORTED))
NO_PYTHON = { echo "If uv could not get Python 3.12, install it and add PYTHON=/path/to/python3.12" \
	>&2; exit 1; }
# uv looks on PATH, where pyenv puts only its active version.
export PATH := $(PATH)$(subst $() :,:,$(addprefix :,$(wildcard $(HOME)/.pyenv/versions/3.1[12]*/bin)))
# The tests start hundreds of processes, which would each compile every library's bytecode again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo install services uninstall test lint compile deb images broker

demo: $(VENV)/compiled-demo
	$(BIN)/hrs demo

# Root installs for every user, so it prefers a Python outside its home, which they cannot read.
ifeq ($(shell id -u),0)
install uninstall: export UV_TOOL_DIR ?= /opt/hrs
install uninstall: export UV_TOOL_BIN_DIR ?= $(prefix)/bin
install: export UV_PYTHON_INSTALL_DIR ?= /opt/hrs-python
install: export PATH := /usr/bin:$(PATH)
install: private PYTHON = /usr/bin/python3
AS_ROOT = yes
endif

install: | $(UV)
	@echo "Installing hrs and its libraries."
	@umask 022 && $(UV) tool install --quiet --force --reinstall-package hrs-cache \
		--compile-bytecode --python '$(INTERPRETER)' '.[$(EXTRAS)]' || $(NO_PYTHON)
	@umask 022 && "$$($(UV) tool dir --bin)/hrs" compile
	@echo "hrs is in $$($(UV) tool dir --bin), which must be on your PATH."
	@case "$$(readlink -f "$$($(UV) tool dir)/hrs-cache/bin/python")" in /root/*) \
		echo "Its Python is in /root, so other users cannot run it. Name another with PYTHON=.";; esac
ifdef AS_ROOT
	@$(MAKE) --no-print-directory services
	@[ ! -d /run/systemd/system ] || systemctl daemon-reload
endif

# The systemd units, and the logrotate rule unless there is one. It enables nothing.
services:
	@umask 022 && mkdir -p "$(UNIT_DIR)" "$$(dirname "$(ROTATION)")" && for unit in $(UNITS); do \
		sed 's|/usr/local/bin|$(or $(UV_TOOL_BIN_DIR),$(prefix)/bin)|' deploy/$$unit \
		> "$(UNIT_DIR)/$$unit" || exit; done
	@[ -e "$(ROTATION)" ] || install -m 644 deploy/hrs.logrotate "$(ROTATION)"

uninstall: | $(UV)
	$(UV) tool uninstall hrs-cache
ifdef AS_ROOT
	rm -f $(UNITS:%="$(UNIT_DIR)/%")
endif

test: lint compile
	$(BIN)/pytest $(PYTEST_FLAGS)

lint: $(VENV)/installed-dev-$(EXTRAS)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

# Before the tests, or each of their workers would compile the same code.
compile: $(VENV)/installed-dev-$(EXTRAS)
	@$(MAKE) --no-print-directory $(VENV)/compiled

deb: | $(UV)
	@deploy/deb/build $(UV)

# Such as: make images ENGINE=docker BASE=python:3.11-slim
images: $(VENV)/installed-dev-$(EXTRAS)
	$(BIN)/python -m tests.docker.run_images $(ENGINE:%=--engine %) $(BASE:%=--base %)

broker: | $(BIN)/python
	@$(BIN)/python tests/support/kafka_server.py --port $(PORT)

$(VENV)/compiled: $(VENV)/installed $(SOURCES)
	$(BIN)/hrs compile
	@touch $@

$(VENV)/compiled-demo: $(VENV)/installed $(SOURCES)
	$(BIN)/hrs compile --demo
	@touch $@

$(VENV)/installed: pyproject.toml | $(BIN)/python $(UV)
	$(UV) pip install --quiet --python $(BIN)/python --editable .
	@touch $@

$(VENV)/installed-dev-$(EXTRAS): pyproject.toml | $(BIN)/python $(UV)
	$(UV) pip install --quiet --python $(BIN)/python --editable '.[dev,peers$(EXTRAS:%=,%)]'
	@touch $@ $(VENV)/installed

$(BIN)/python: | $(UV)
	@echo "Making a Python environment in $(VENV)."
	@$(UV) venv --quiet --seed --python '$(INTERPRETER)' $(VENV) || $(NO_PYTHON)

.uv/bin/uv:
	@echo "Fetching uv, which installs the rest."
	@$(PYTHON) -m pip install --quiet --target .uv uv 2>/dev/null \
		|| { $(PYTHON) -m venv --clear .uv && .uv/bin/python -m pip install --quiet uv; } \
		|| { echo "Install uv, pip or Debian's python3-venv, and try again." >&2; exit 1; }
