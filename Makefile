# Each target sets up all that it needs: gfortran, a virtual environment and the package.

PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
SOURCES := meson.build meson_options.txt pyproject.toml \
	$(shell find fortran python -type f -not -name '*.pyc')

# The peers get their best BLAS kernel, whatever the environment has chosen.
BENCH := env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE PATH="$(BIN):$$PATH" $(BIN)/python

.PHONY: demo test test-checked test-ports lint bench bench-legacy bench-scale dist test-dist figures clean tools

demo: $(VENV)/package
	@$(BIN)/python examples/hf_dunham.py

test: $(VENV)/extra-test
	PATH="$(BIN):$$PATH" $(BIN)/python -m pytest -q -n auto --maxprocesses 4

# The same tests on a build with -fcheck=all, in which warnings are errors.
test-checked: $(VENV)/extra-test
	rm -rf build/checked
	$(PIP) --no-deps --target build/checked --config-settings=setup-args=-Dchecked=true .
	PATH="$(BIN):$$PATH" PYTHONPATH="$(abspath build/checked)" SRRFIT_TEST_CHECKED=true \
		$(BIN)/python -m pytest -q -n auto --maxprocesses 4

# The Fortran programs for ARM, run under qemu; and for Windows, linked.
test-ports: $(VENV)/extra-test
	sh tools/install_ports.sh
	PATH="$(BIN):$$PATH" SRRFIT_TEST_PORT=aarch64-linux-gnu $(BIN)/python -m pytest -q \
		tests/test_ports.py tests/test_fortran.py tests/test_legacy.py \
		-k "ports or test_fortran and not fpm or program"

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
	$(BENCH) benchmarks/language.py
	$(BENCH) benchmarks/rates.py
	$(BENCH) benchmarks/noise.py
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
# With micromamba it is built for glibc 2.28, by conda-forge's compilers; without, for this system's.
OLD_GLIBC := $(if $(shell command -v micromamba),$(abspath build/glibc-2.28))
OLD_TOOLS := $(OLD_GLIBC)/bin/$(shell uname -m)-conda-linux-gnu
CONDA_CPU := $(subst x86_,,$(shell uname -m))

$(OLD_GLIBC):
	micromamba create -q -y -p $@ -c conda-forge gfortran_linux-$(CONDA_CPU)=12 \
		gcc_linux-$(CONDA_CPU)=12 sysroot_linux-$(CONDA_CPU)=2.28

dist: $(VENV)/extra-release | $(OLD_GLIBC)
	rm -rf dist build/wheel
	$(if $(OLD_GLIBC),CC=$(OLD_TOOLS)-gcc FC=$(OLD_TOOLS)-gfortran) \
		$(BIN)/python -m build -Csetup-args=-Dportable=true --outdir build/wheel .
	PATH="$(BIN):$$PATH" $(if $(OLD_GLIBC),LD_LIBRARY_PATH=$(OLD_GLIBC)/lib) \
		auditwheel repair --strip --wheel-dir dist build/wheel/*.whl
	cp build/wheel/*.tar.gz dist

# PYTHONS="python3.11 python3.12 python3.13" tries the sdist on each of those.
test-dist: dist
	$(BIN)/python tools/check_release.py $(PYTHONS)

# The gallery's pictures, from its own code.
figures: $(VENV)/extra-test
	cd docs/gallery && sed -n '/^```python/,/^```$$/{/^```/!p}' ../gallery.md | \
		MPLBACKEND=agg $(BIN)/python -
	$(BIN)/srrfit fit examples/decay.csv "signal = a + b*exp(-c*t)" --sigma error --round srr \
		--plot docs/decay.png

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
