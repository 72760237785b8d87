PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet

# Real recordings for tests, tutorials and benchmarks, where they lie beside the checkout.
ifneq ($(wildcard ../shared/data),)
export MNE_FCNCP_TEST_DATA ?= $(abspath ../shared/data)
endif
export MPLBACKEND := Agg
# Tests start many interpreters, and each would compile the package anew.
unexport PYTHONDONTWRITEBYTECODE

TIMED := defaults itpc ersp_cost one_pass joint_cost memory masking fusion
UNTIMED := recovery model_selection joining joint ersp across_sites error_rates small_samples \
	whole_map site_checks classification artifacts decoding

DEPLOYMENT := tests/study/test_flower_deployment.py

# Tests run in a worker per core, so with one BLAS thread each.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --quiet
SUITE := $(PYTEST) --numprocesses=auto --maxprocesses=4 --dist=worksteal --ignore=$(DEPLOYMENT)

.PHONY: demo test quick coverage deployment lint docs packaging lowest bench validate

demo: .venv/core
	$(BIN)/mne-fcncp demo --method fcncp --out demo-output --overwrite
	$(BIN)/mne-fcncp demo --method joint --out demo-output/joint --overwrite

test: .venv/all
	$(SUITE)

# It ends with the slowest tests, which shows any that should be marked.
quick: .venv/all
	$(SUITE) -m "not slow" --durations=3

coverage: .venv/all
	$(SUITE) --cov --cov-report=term --cov-report=html

# A real Flower SuperLink starts a process for every message, which takes minutes.
deployment: .venv/all
	$(PYTEST) $(DEPLOYMENT)

lint: .venv/all
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/all
	$(BIN)/sphinx-build --quiet --fail-on-warning --keep-going docs docs/_build/html

packaging: .venv/all
	bash .ci/packaging

lowest:
	PYTHON=$(PYTHON) bash .ci/lowest

bench: .venv/all
	for name in $(TIMED); do $(BIN)/python benchmarks/$$name.py || exit; done

validate: .venv/all
	for name in $(UNTIMED); do $(BIN)/python benchmarks/$$name.py || exit; done

.venv/core: pyproject.toml
	$(PYTHON) -m venv .venv
	$(PIP) --editable .
	touch $@

.venv/all: .venv/core
	$(PIP) torch==2.13.0
	$(PIP) --editable '.[decoding,flower,test,lint,docs]'
	touch $@
