# Each target sets up all that it needs: gfortran, a virtual environment and the package.

PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
SOURCES := meson.build meson_options.txt pyproject.toml \
	$(shell find fortran python -type f -not -name '*.pyc')

# The peers get their best BLAS kernel, whatever the environment has chosen.
BENCH := env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE PATH="$(BIN):$$PATH" $(BIN)/python

.PHONY: demo test test-checked lint bench bench-legacy bench-scale dist test-dist clean tools

demo: $(VENV)/package
	@$(BIN)/python examples/hf_dunham.py

test: $(VENV)/extra-test
	PATH="$(BIN):$$PATH" $(BIN)/python -m pytest -q

# The same tests on a build with -fcheck=all, in which warnings are errors.
test-checked: $(VENV)/extra-test
	rm -rf build/checked
	$(PIP) --no-deps --target build/checked --config-settings=setup-args=-Dchecked=true .
	PATH="$(BIN):$$PATH" PYTHONPATH="$(abspath build/checked)" SRRFIT_TEST_CHECKED=true \
		$(BIN)/python -m pytest -q

lint: $(VENV)/extra-test $(VENV)/extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONPATH=python $(BIN)/lint-imports --no-cache
	$(BIN)/python tools/check_fortran_layers.py
	$(BIN)/fortitude check fortran python examples tests benchmarks

bench: $(VENV)/extra-bench
	$(BENCH) benchmarks/linear.py
	$(BENCH) benchmarks/nonlinear.py
	$(BENCH) benchmarks/groups.py
	$(BENCH) benchmarks/x_errors.py
	$(BENCH) benchmarks/batches.py
	$(BENCH) benchmarks/starts.py
	$(BENCH) benchmarks/rounding.py
	$(BENCH) benchmarks/reading.py

# ORIGINALS=path/to/library.so times a shared library of Le Roy's own routines too.
bench-legacy: $(VENV)/extra-bench
	$(BENCH) benchmarks/legacy.py $(ORIGINALS)

bench-scale: $(VENV)/extra-bench
	$(BENCH) benchmarks/scale.py

# An sdist of the last commit, and from it a wheel that carries the Fortran and OpenMP runtimes.
dist: $(VENV)/extra-release
	rm -rf dist build/wheel
	$(BIN)/python -m build --outdir build/wheel .
	PATH="$(BIN):$$PATH" auditwheel repair --strip --wheel-dir dist build/wheel/*.whl
	cp build/wheel/*.tar.gz dist

# PYTHONS="python3.11 python3.12 python3.13" tries the sdist on each of those.
test-dist: dist
	$(BIN)/python tools/check_release.py $(PYTHONS)

clean:
	rm -rf $(VENV) build dist

tools:
	@sh tools/install_compilers.sh $(PYTHON)

$(VENV)/created: | tools
	$(PYTHON) -m venv $(VENV)
	@touch $@

$(VENV)/package: $(VENV)/created $(SOURCES) | tools
	@echo "Building srrfit"
	$(PIP) .
	@touch $@

# The extras' packages alone, so that srrfit is not built again for each.
$(VENV)/extra-%: $(VENV)/package
	$(BIN)/python -c 'import tomllib; project = tomllib.load(open("pyproject.toml", "rb")); \
		lists = project["project"]["optional-dependencies"] | project["dependency-groups"]; \
		print(*lists["$*"], sep="\n")' > $@.txt
	$(PIP) -r $@.txt
	@touch $@
