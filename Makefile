# Each target makes its own virtual environment. Choose the interpreter with PYTHON=...
PYTHON ?= python3
VERSION := $(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
VENV = .venv-$(1)-$(VERSION)
BIN = $(call VENV,$(1))/bin
PYTEST = OPENBLAS_NUM_THREADS=1 $(call BIN,$(1))/pytest -q -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

.PHONY: study test test-all test-environment docs wheel benchmarks gpu-counts
.PRECIOUS: $(call VENV,%)/ready

study: $(call VENV,plot)/ready
	$(call BIN,plot)/jaxmono study $(ARGS)

test-environment: $(call VENV,test-all)/ready

# With every test's packages installed, the quick tests need no second environment.
TESTS = $(if $(wildcard $(call VENV,test-all)/ready),test-all,test)
test: $(call VENV,$(TESTS))/ready
	$(call BIN,$(TESTS))/ruff check .
	$(call BIN,$(TESTS))/mypy
	$(call PYTEST,$(TESTS)) -m "not slow" $(ARGS)

test-all: test-environment
	$(call PYTEST,test-all) --no-skips $(ARGS)

docs: $(call VENV,docs)/tools
	$(call BIN,docs)/mkdocs build --strict

# The wheel is built from the sdist, and must hold every kernel.
wheel: $(call VENV,wheel)/tools
	rm -rf dist
	JAXMONO_STRICT_BUILD=1 $(call BIN,wheel)/python -m build
ifeq ($(shell uname),Linux)
	PATH="$(abspath $(call BIN,wheel)):$$PATH" auditwheel repair --wheel-dir dist dist/*-linux_*.whl
	rm dist/*-linux_*.whl
endif
	$(call BIN,wheel)/twine check --strict dist/*

benchmarks: $(call VENV,benchmarks)/ready
	for name in release small_calls limits studies estimators sequential not_iid comparisons offline shape raw_data changes changepoint lattice reading error_rates risk_table risk_exponents; do \
		$(call BIN,benchmarks)/python benchmarks/$$name.py || exit 1; \
	done

gpu-counts: $(call VENV,gpu-counts)/ready
	PYTHONPATH=benchmarks $(call BIN,gpu-counts)/python -m gpu_model $(ARGS)

# The stem names the dependency group to install, which an older pip cannot read by itself.
$(call VENV,%)/tools: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -c 'import tomllib; print(*tomllib.load(open("$<", "rb"))["dependency-groups"]["$*"], sep="\n")' > $@.txt
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check --requirement $@.txt
	touch $@

# The stem names the extra to install.
$(call VENV,%)/ready: pyproject.toml hatch_build.py $(wildcard $(addprefix jaxmono/kernels/cpu/,build.py *.h *.cc)) jaxmono/kernels/cuda/launch.cc
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
