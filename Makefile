# make [demo | test | test-all | bench | reproduce | install | install-csr | dist]; README.md says what each does.

PREFIX  ?= /usr/local
BUILD   ?= build
RANKS   ?= 1
# The distribution's Python, for which its packages are built.
PYTHON  ?= $(firstword $(wildcard /usr/bin/python3) python3)
CFLAGS  ?= -O2 -g -Wall -Wextra
CARGO_TARGET_DIR ?= target
NEWEST_PETSC   := 3.26
NEWEST_DOLFINX := 0.11
# Not the newest, so that the tests have two versions from one distribution to mix up.
DOLFINX_PETSC  := 3.25

OLDEST_RUST := $(shell sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
SONAME  := libr3mg.so.0
LIBDIR  := $(abspath $(CARGO_TARGET_DIR))/release

# These wait until a recipe needs them, since PETSc may be installed only then.
PETSC_FILES = $(foreach root,$(PETSC_DIR)/$(PETSC_ARCH) $(PETSC_DIR),$(foreach name,petsc PETSc petsc64,$(root)/lib/pkgconfig/$(name).pc))
PETSC        = $(if $(PETSC_DIR),$(firstword $(wildcard $(PETSC_FILES))),$(shell for name in petsc PETSc petsc64; do pkg-config --exists $$name && echo $$name && break; done))
MPICC        = $(shell pkg-config --variable=ccompiler $(PETSC))
PETSC_CFLAGS = $(shell pkg-config --cflags $(PETSC))
PETSC_LIBS   = $(shell pkg-config --libs $(PETSC)) -Wl,-rpath,$(shell pkg-config --variable=libdir $(PETSC))

export CARGO_TARGET_DIR
# Every build shares the compiled dependencies, wherever its results go.
export CARGO_BUILD_BUILD_DIR ?= $(abspath $(CARGO_TARGET_DIR))
export R3MG_BUILD   := $(abspath $(BUILD))
export R3MG_LIBRARY := $(LIBDIR)/libr3mg.so

SOURCES  := Cargo.toml Cargo.lock build.rs $(shell find src core gpu petsc-sys -type f)
EXAMPLES := $(patsubst c_examples/%.c,$(BUILD)/%,$(filter-out %/csr.c,$(wildcard c_examples/*.c)))
C_TESTS  := $(patsubst tests/c/%.c,$(BUILD)/%,$(wildcard tests/c/*.c))
STUDIES  := bench-alone bench-field bench-iterations bench-large bench-messages bench-partitions bench-scaling bench-phases bench-picture
RACES    := bench-loads bench-threads bench-ngsolve bench-simulations
SIDE_BY_SIDE := --numprocesses logical --maxprocesses 4
PYTEST   := $(PYTHON) -m pytest $(SIDE_BY_SIDE)
LONGEST_TESTS := tests/hosts/test_package.py
vpath %.c c_examples testbed tests/c tests/csr

.PHONY: all library unlinked programs demo test test-c test-all test-kernels test-gpu gpu-bundle bench bench-gpu bench-maxwell \
        bench-scipy bench-matrices bench-regret \
        $(STUDIES) $(RACES) reproduce install install-csr dist oldest-rust platforms lint clean

all: $(EXAMPLES)

# Several targets may be named at once, and apt takes one caller at a time.
.NOTPARALLEL:
packages-%:
	@scripts/install-packages $*

library: packages-build
	cargo build --release --workspace --exclude r3mg-python

$(BUILD)/csr $(BUILD)/csr_contract: $(BUILD)/%: %.c include/r3mg_csr.h | library
	@mkdir -p $(BUILD)
	$(CC) $(CFLAGS) -Iinclude $< -o $@ $(LIBDIR)/libr3mg_csr.a -lm -lpthread -ldl

$(BUILD)/%: %.c include/r3mg.h $(wildcard tests/c/*.h testbed/*.h) | library
	@mkdir -p $(BUILD)
	$(MPICC) $(CFLAGS) -Iinclude $(patsubst -I%,-isystem %,$(PETSC_CFLAGS)) $< -o $@ \
	  -L$(LIBDIR) -Wl,-rpath,$(LIBDIR) -lr3mg $(PETSC_LIBS) -lm

# A program that knows nothing of r3mg, for the tests of -dll_append.
unlinked:
	@mkdir -p $(dir $(PROGRAM))
	$(MPICC) -O1 $(PETSC_CFLAGS) $(SOURCE) -o $(PROGRAM) $(PETSC_LIBS) -lm

programs: $(EXAMPLES) $(C_TESTS) $(BUILD)/driver

demo: packages-demo $(BUILD)/driver
	$(PYTHON) -m benches.demo --ranks $(RANKS)

# The Python package as a user without PETSc has it, and what its tests and benchmark need.
VENV := $(BUILD)/venv
$(VENV)/installed: pyproject.toml $(wildcard python/*.* python/*/*.rs python/r3mg/*.py) $(SOURCES) | packages-test
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install --quiet '.[plot]' meshio pytest pytest-xdist pyamg
	touch $@

# Lets another Python import the package from there, without building it again.
LEND_PACKAGE = mkdir -p $(BUILD)/lent && ln -sf $(abspath $(VENV))/lib/python3*/site-packages/r3mg* $(BUILD)/lent && \
  PYTHONPATH=$(R3MG_BUILD)/lent

# The tests share the library's compiled dependencies. Only the core is built again, with its checks on.
RUST_TEST := cargo test --release --no-default-features --target-dir $(BUILD)/rust-tests
CHECKED   := $(foreach setting,opt-level=1 debug-assertions=true overflow-checks=true, \
               --config profile.release.package.r3mg-core.$(setting))
UNIT_TESTS := $(RUST_TEST) --package r3mg-core --package r3mg-gpu --lib $(CHECKED)

test: packages-test programs $(BUILD)/csr $(BUILD)/csr_contract $(VENV)/installed
	$(UNIT_TESTS)
	$(RUST_TEST) --test standalone
	$(RUST_TEST) --doc
	$(BUILD)/csr && $(BUILD)/csr_contract
	$(PYTEST) tests/test_*.py -m 'not sweep'
	$(VENV)/bin/python -m pytest $(SIDE_BY_SIDE) tests/python -m 'not sweep'

# NVRTC compiles every kernel, which takes no GPU. Then they run in whole blocks, under sanitizers.
test-kernels: $(VENV)/installed
	$(VENV)/bin/pip install --quiet nvidia-cuda-nvrtc-cu12
	LD_LIBRARY_PATH=$$(echo $(abspath $(VENV))/lib/python3*/site-packages/nvidia/cuda_nvrtc/lib) \
	  $(UNIT_TESTS) -- --ignored nvrtc
	CXXFLAGS='-fsanitize=address,undefined -fno-sanitize-recover=all -g' $(UNIT_TESTS) \
	  --config "target.'cfg(all())'.runner = ['env', 'LD_PRELOAD=$$(c++ -print-file-name=libasan.so)', 'ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1']" \
	  -- devices_cycle whole_blocks outgrows sums_and_sorts

# All that the tests and the benchmark need on a machine that has a GPU but no Rust.
BUNDLE := $(BUILD)/gpu
gpu-bundle: $(VENV)/installed
	rm -rf $(BUNDLE)
	$(VENV)/bin/pip install --quiet --target $(BUNDLE)/site . pytest meshio
	rm -rf $(BUNDLE)/site/numpy* $(BUNDLE)/site/scipy*
	$(UNIT_TESTS) --no-run --message-format json | sed -n 's/.*"executable":"\([^"]*\)".*/\1/p' | \
	  while read -r test; do name=$${test##*/}; strip -o $(BUNDLE)/$${name%-*} "$$test"; done

WITH_RUST := $(if $(shell command -v cargo),gpu-bundle)
GPU_PYTHON ?= python3
export GPU_PYTHON

test-gpu: $(WITH_RUST)
	scripts/test-gpu $(BUNDLE)

bench-gpu: $(WITH_RUST)
	PYTHONPATH=$(BUNDLE)/site $(GPU_PYTHON) -m benches.gpu_race $(SYSTEMS)

# The tests that need nothing but PETSc, for trying one other than the default.
test-c: packages-test programs
	$(PYTEST) tests/test_interface.py tests/test_examples.py

OTHER_PETSC = $(MAKE) test-c PETSC_DIR=$(2) PETSC_ARCH= BUILD=$(BUILD)/$(1) CARGO_TARGET_DIR=$(BUILD)/$(1)/target

test-all: packages-hosts test platforms test-kernels
	$(PYTEST) tests/test_*.py -m sweep
	$(VENV)/bin/python -m pytest $(SIDE_BY_SIDE) tests/python -m sweep
	scripts/conda-environment $(R3MG_BUILD)/conda-petsc 'petsc=$(NEWEST_PETSC)=real*' openmpi
	PATH='$(R3MG_BUILD)/conda-petsc/bin':"$$PATH" OMPI_CC=gcc $(call OTHER_PETSC,newest,$(R3MG_BUILD)/conda-petsc)
	@# Debian's 64-bit PETSc crashes in its default mesh partitioner.
	PETSC_OPTIONS='-petscpartitioner_type simple' $(call OTHER_PETSC,wide,/usr/lib/petsc64)
	$(call OTHER_PETSC,debug,$$(echo /usr/lib/petscdir/petsc[0-9]*/*-real-debug))
	scripts/conda-environment $(R3MG_BUILD)/conda-dolfinx fenics-dolfinx=$(NEWEST_DOLFINX) \
	  'petsc=$(DOLFINX_PETSC)=real*' openmpi pip
	$(VENV)/bin/pip install --quiet ngsolve
	$(VENV)/bin/python -m pytest tests/ngsolve
	scripts/conda-environment $(R3MG_BUILD)/conda-frameworks pytorch-cpu jax scipy pytest pip
	$(LEND_PACKAGE) $(BUILD)/conda-frameworks/bin/python -m pytest tests/frameworks
	@# The longest file goes first, so that the workers end together.
	$(PYTEST) --dist loadfile $(LONGEST_TESTS) $(filter-out $(LONGEST_TESTS),$(wildcard tests/hosts/test_*.py))

OTHER_PLATFORMS := x86_64-pc-windows-msvc aarch64-apple-darwin
OLDEST_CHECK = PATH='$(R3MG_BUILD)/conda-rust/bin':"$$PATH" env -u CARGO_BUILD_BUILD_DIR \
  CARGO_TARGET_$(shell uname -m | tr a-z A-Z)_UNKNOWN_LINUX_GNU_LINKER=cc \
  cargo check --locked --target-dir $(BUILD)/oldest

oldest-rust:
	scripts/conda-environment $(R3MG_BUILD)/conda-rust 'rust=$(OLDEST_RUST)' \
	  $(foreach platform,$(OTHER_PLATFORMS),'rust-std-$(platform)=$(OLDEST_RUST)')
	$(OLDEST_CHECK) --workspace --exclude r3mg-python

# The parts that need no PETSc.
platforms: oldest-rust
	$(OLDEST_CHECK) $(addprefix --target ,$(OTHER_PLATFORMS)) --no-default-features \
	  --workspace --exclude r3mg-petsc-sys

bench: packages-test $(BUILD)/driver
	$(PYTHON) -m benches.bench $(if $(filter-out file,$(origin RANKS)),--ranks $(RANKS)) \
	  $(if $(SYSTEMS),--systems '$(SYSTEMS)') $(if $(CONTENDERS),--contenders '$(CONTENDERS)') \
	  $(if $(REPEATS),--repeats $(REPEATS))

$(STUDIES): bench-%: packages-test $(BUILD)/driver
	OPENBLAS_NUM_THREADS=1 $(PYTHON) -m benches.$*

bench-matrices: packages-test $(BUILD)/driver
	$(PYTHON) -m benches.matrices $(if $(MATRICES),'$(MATRICES)')

# AMGCL's package comes as source, and does not declare what builds it.
$(VENV)/amgcl: $(VENV)/installed | packages-amgcl
	$(VENV)/bin/pip install --quiet pybind11 setuptools wheel
	$(VENV)/bin/pip install --quiet --no-build-isolation pyamgcl
	touch $@

bench-threads: $(VENV)/amgcl

$(RACES): bench-%: $(VENV)/installed
	$(VENV)/bin/pip install --quiet $(if $(filter ngsolve,$*),ngsolve,pypardiso)
	OPENBLAS_NUM_THREADS=1 $(VENV)/bin/python -m benches.$*_race $(RUNS)

bench-maxwell: packages-hosts $(VENV)/installed
	$(PYTHON) -m venv --system-site-packages $(BUILD)/maxwell
	$(BUILD)/maxwell/bin/pip install --quiet pypardiso
	$(LEND_PACKAGE) OPENBLAS_NUM_THREADS=1 $(BUILD)/maxwell/bin/python -m benches.maxwell_race $(RUNS)

bench-regret: $(VENV)/installed
	OPENBLAS_NUM_THREADS=1 $(VENV)/bin/python -m benches.regret $(if $(MATRICES),'$(MATRICES)')

bench-scipy: $(VENV)/installed
	OPENBLAS_NUM_THREADS=1 $(VENV)/bin/python -m benches.pyamg_race

reproduce: packages-test $(BUILD)/driver
	$(PYTHON) -m benches.reproduce $(if $(MESH),--mesh '$(MESH)') $(if $(MAX_ROWS),--max-rows $(MAX_ROWS))

# Only the installed library has a soname: programs linked in the build tree would not find it.
$(BUILD)/$(SONAME): $(SOURCES) | packages-build
	cargo rustc --release --lib --crate-type cdylib --target-dir $(BUILD)/installable \
	  -- -C link-arg=-Wl,-soname,$(SONAME)
	cp $(BUILD)/installable/release/libr3mg.so $@

STAMP = sed -e 's|@VERSION@|$(VERSION)|'
FILL = $(STAMP) -e 's|@PREFIX@|$(abspath $(PREFIX))|' -e 's|@SONAME@|$(SONAME)|' \
           -e 's|@PETSC_CFLAGS@|$(PETSC_CFLAGS)|' -e 's|@PETSC_LIBS@|$(PETSC_LIBS)|'
ROOT = $(DESTDIR)$(abspath $(PREFIX))
CSR_HEADERS := $(wildcard include/r3mg_csr.*) include/r3mg_eigen.h include/r3mg_dealii_sparse.h

install: $(BUILD)/$(SONAME)
	install -d '$(ROOT)/include' '$(ROOT)/lib/pkgconfig' '$(ROOT)/lib/cmake/r3mg'
	install -m 644 $(filter-out $(CSR_HEADERS),$(wildcard include/*)) '$(ROOT)/include'
	install -m 755 $< '$(ROOT)/lib/libr3mg.so.$(VERSION)'
	ln -sf libr3mg.so.$(VERSION) '$(ROOT)/lib/$(SONAME)'
	ln -sf $(SONAME) '$(ROOT)/lib/libr3mg.so'
	$(FILL) packaging/r3mg.pc.in > '$(ROOT)/lib/pkgconfig/r3mg.pc'
	$(FILL) packaging/r3mgConfig.cmake.in > '$(ROOT)/lib/cmake/r3mg/r3mgConfig.cmake'
	$(FILL) packaging/r3mgConfigVersion.cmake.in > '$(ROOT)/lib/cmake/r3mg/r3mgConfigVersion.cmake'

# The shared library's name with a version, which macOS puts before the suffix.
IS_MAC    := $(filter Darwin,$(shell uname -s))
SHARED_CSR = libr3mg_csr$(if $(IS_MAC),$(1).dylib,.so$(1))
CSR_SONAME = $(if $(IS_MAC),@rpath/)$(call SHARED_CSR,.0)

install-csr:
	cargo build --release --package r3mg-csr
	install -d '$(ROOT)/include' '$(ROOT)/lib/pkgconfig' '$(ROOT)/lib/cmake/r3mg-csr'
	install -m 644 $(CSR_HEADERS) '$(ROOT)/include'
	install -m 644 $(LIBDIR)/libr3mg_csr.a '$(ROOT)/lib'
	install -m 755 $(LIBDIR)/$(call SHARED_CSR,) '$(ROOT)/lib/$(call SHARED_CSR,.$(VERSION))'
	ln -sf $(call SHARED_CSR,.$(VERSION)) '$(ROOT)/lib/$(call SHARED_CSR,.0)'
	ln -sf $(call SHARED_CSR,.0) '$(ROOT)/lib/$(call SHARED_CSR,)'
	$(STAMP) packaging/r3mg-csr.pc.in > '$(ROOT)/lib/pkgconfig/r3mg-csr.pc'
	$(STAMP) -e 's|@LIBRARY@|$(call SHARED_CSR,.$(VERSION))|' -e 's|@SONAME@|$(CSR_SONAME)|' \
	  packaging/r3mg-csrConfig.cmake.in > '$(ROOT)/lib/cmake/r3mg-csr/r3mg-csrConfig.cmake'
	$(STAMP) packaging/r3mgConfigVersion.cmake.in > '$(ROOT)/lib/cmake/r3mg-csr/r3mg-csrConfigVersion.cmake'

DIST    := $(BUILD)/dist
WHEEL_PROFILE ?= release
ARCHIVE := r3mg-csr-$(VERSION)-$(shell uname -m)

dist:
	rm -rf $(DIST) $(BUILD)/$(ARCHIVE)
	$(PYTHON) -m venv $(BUILD)/packagers
	$(BUILD)/packagers/bin/pip install --quiet 'maturin[zig]>=1.9,<2' auditwheel
	@# The wheel is built from the source distribution, which so shows itself complete.
	@# Zig links it against glibc 2.17, so that it runs on old clusters.
	PATH='$(R3MG_BUILD)/packagers/bin':"$$PATH" maturin build --profile $(WHEEL_PROFILE) --sdist --zig \
	  --compatibility manylinux2014 --auditwheel check --out $(DIST)
	$(BUILD)/packagers/bin/auditwheel show $(DIST)/*.whl | tr '\n' ' ' | grep -Eo 'tag: *"manylinux[^"]*"'
	cargo package --workspace --exclude r3mg-python --no-verify --allow-dirty --target-dir $(BUILD)/crates
	cp $(BUILD)/crates/package/*-$(VERSION).crate $(DIST)
	$(MAKE) install-csr PREFIX=$(BUILD)/$(ARCHIVE) DESTDIR=
	cp LICENSE $(BUILD)/$(ARCHIVE)
	tar -C $(BUILD) -czf $(DIST)/$(ARCHIVE).tar.gz $(ARCHIVE)

$(BUILD)/linters/installed: scripts/linters.txt | packages-lint
	$(PYTHON) -m venv --system-site-packages $(@D)
	$(@D)/bin/pip install --quiet -r $<
	touch $@

STRICT = -Wall -Wextra -Werror -fsyntax-only -Iinclude $(patsubst -I%,-isystem %,$(PETSC_CFLAGS))

lint: $(BUILD)/linters/installed
	cargo fmt --all --check
	PYO3_PYTHON=$(PYTHON) cargo clippy --release --workspace --all-targets -- -D warnings
	cargo clippy --release --all-targets --no-default-features -- -D warnings
	$(MPICC) $(STRICT) petsc-sys/shim.c testbed/*.c c_examples/*.c tests/c/*.c tests/csr/*.c
	mpicxx -std=c++17 $(STRICT) -DOMPI_SKIP_MPICXX -x c++ include/r3mg.h include/r3mg_csr.hpp
	$(BUILD)/linters/bin/ruff check
	$(BUILD)/linters/bin/ruff format --check
	$(BUILD)/linters/bin/mypy

clean:
	rm -rf $(BUILD) $(CARGO_TARGET_DIR)
