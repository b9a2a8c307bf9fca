# SCALAR=real builds and uses a real PETSc, linked as .venv-real.
SCALAR ?= complex
VENV := $(CURDIR)/.venv$(if $(filter real,$(SCALAR)),-real)
PYTHON_IN_VENV := $(VENV)/bin/python
PYTEST := $(PYTHON_IN_VENV) -m pytest -q

export PYTHONPATH := $(CURDIR)
export OMP_NUM_THREADS := 1
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
export OMPI_MCA_rmaps_base_oversubscribe := 1

.PHONY: demo env test lint figures bench bench-all
.NOTPARALLEL:

demo: env
	$(PYTHON_IN_VENV) demos/disk.py

env:
	@scripts/build-env.sh $(SCALAR)

test: env
	$(PYTEST) -n auto --maxprocesses 4 -m "parallel[1]"
	for ranks in 2 3 4; do \
	  timeout 900 mpiexec -n 1 $(PYTEST) -x -m "parallel[$$ranks]" : -n $$((ranks - 1)) \
	    $(PYTEST) -x -qq --no-summary -m "parallel[$$ranks]" || exit 1; \
	done

lint: env
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

figures: env
	for script in demos/paper/[a-z]*.py; do $(PYTHON_IN_VENV) $$script || exit 1; done

bench: env
	$(PYTHON_IN_VENV) -m benchmarks.speed

bench-all: bench
	for name in product accuracy scale dos multilevel parallel calibration; do \
	  $(PYTHON_IN_VENV) -m benchmarks.$$name || exit 1; \
	done
