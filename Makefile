# SCALAR=real builds and uses a real PETSc, linked as .venv-real.
SCALAR ?= complex
VENV := $(CURDIR)/.venv$(if $(filter real,$(SCALAR)),-real)
PYTHON_IN_VENV := $(VENV)/bin/python
PYTEST := $(PYTHON_IN_VENV) -m pytest -q
# A test that fails on one rank leaves the others waiting, so each has a time limit.
PARALLEL := $(PYTEST) -x --color=no -o faulthandler_timeout=300 -o faulthandler_exit_on_timeout=true

export PYTHONPATH := $(CURDIR)
export OMP_NUM_THREADS := 1
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
export OMPI_MCA_rmaps_base_oversubscribe := 1

.PHONY: demo env test test-slow lint docs gallery figures bench bench-all calibration
.NOTPARALLEL:

demo: env
	$(PYTHON_IN_VENV) demos/disk.py

env:
	@scripts/build-env.sh $(SCALAR)

# With more ranks than cores, a waiting rank must give way.
test: env
	$(PYTEST) -n auto --maxprocesses 4 -m "parallel[1] and not slow"
	for ranks in 2 3 4; do \
	  OMPI_MCA_mpi_yield_when_idle=1 mpiexec -n 1 $(PARALLEL) -m "parallel[$$ranks]" : \
	    -n $$((ranks - 1)) $(PARALLEL) -m "parallel[$$ranks]" -qq --no-summary || exit 1; \
	done

test-slow: env
	$(PYTEST) -n auto --maxprocesses 4 -m slow

lint: env
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

docs: env
	$(VENV)/bin/sphinx-build -q -E -W --keep-going docs build/docs
	@echo "Open build/docs/index.html"

gallery: env
	for picture in $$(sed -n 's|.*(figures/\(.*\)\.png)|\1|p' docs/gallery.md); do \
	  $(PYTHON_IN_VENV) demos/$$picture.py && cp output/$$picture.png docs/figures || exit 1; \
	done

figures: env
	for script in demos/paper/[a-z]*.py; do $(PYTHON_IN_VENV) $$script || exit 1; done

bench: env
	$(PYTHON_IN_VENV) -m benchmarks.speed

bench-all: bench
	$(PYTHON_IN_VENV) -m pip install -q scikit-primate
	for name in "tolerance large" product scale dos multilevel parallel cube log_determinant \
	    sweep integral sphere gradient adaptivity from_geometry posterior; do \
	  echo "== $$name" && $(PYTHON_IN_VENV) -m benchmarks.$$name || exit 1; \
	done

# These count errors and take no times, so the machine need not be quiet.
calibration: env
	$(PYTHON_IN_VENV) -m benchmarks.accuracy
	$(PYTHON_IN_VENV) -m benchmarks.calibration
	$(PYTHON_IN_VENV) -m benchmarks.mesh_error
