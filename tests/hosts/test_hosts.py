"""The examples for other programs and languages, built against an installation."""

import re
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

from testbed import ROOT
from testbed.run import BUILD, TRUE_RESIDUAL, launch, solve
from testbed.system import System

EXAMPLES = ROOT / "examples"


def compile_installed(compiler, source, prefix, program):
    flags = f"$(PKG_CONFIG_PATH={prefix}/lib/pkgconfig pkg-config --cflags --libs r3mg)"
    subprocess.run(f"{compiler} {source} {flags} -o {program}", shell=True, check=True)
    return program


def check_grid_output(output):
    found = re.search(r"(\d+) iterations, relative residual +(\S+)", output)
    assert int(found[1]) <= 10 and float(found[2]) < TRUE_RESIDUAL


def test_c_needs_only_pkg_config(prefix, tmp_path, monkeypatch):
    monkeypatch.delenv("LD_LIBRARY_PATH", raising=False)
    program = compile_installed("mpicc", ROOT / "tests/c/lifecycle.c", prefix, tmp_path / "c")
    assert "all cases passed" in launch(program)
    assert f"libr3mg.so.0 => {prefix}/lib" in launch("ldd", str(program))


def test_slepc_lobpcg(prefix, tmp_path):
    source = f"{ROOT}/tests/hosts/lobpcg.c $(pkg-config --cflags --libs slepc) -lm"
    program = compile_installed("mpicc -Wall -Werror", source, prefix, tmp_path / "lobpcg")
    for ranks in (1, 2):
        output = launch(
            program, "-st_ksp_type preonly -st_pc_type r3mg -st_pc_r3mg_direct never", ranks
        )
        assert int(re.search(r"(\d+) iterations", output)[1]) <= 24


def test_fortran(prefix, tmp_path):
    compiler = "mpif90 -ffree-line-length-none -Wall -Werror"
    program = compile_installed(compiler, EXAMPLES / "fortran_grid.F90", prefix, tmp_path / "f")
    for ranks in (1, 2):
        check_grid_output(launch(program, "-ksp_rtol 1e-8", ranks))


@pytest.mark.parametrize("ranks", [1, 2])
def test_petsc4py(prefix, ranks):
    arguments = f"{EXAMPLES}/petsc4py_grid.py -dll_append {prefix}/lib/libr3mg.so"
    check_grid_output(launch(sys.executable, arguments, ranks))


@pytest.mark.parametrize("ranks", [1, 2])
def test_dolfinx(prefix, ranks, monkeypatch):
    monkeypatch.setenv("PETSC_OPTIONS", f"-dll_append {prefix}/lib/libr3mg.so")
    output = launch(sys.executable, f"{EXAMPLES}/dolfinx_poisson.py 8", ranks, timeout=300)
    assert int(re.search(r"r3mg (\d+) iterations", output)[1]) <= 11
    assert float(re.search(r"difference (\S+)", output)[1]) < 1e-7


def build_with_cmake(source, prefix, folder):
    settings = [
        f"-DCMAKE_PREFIX_PATH={prefix}",
        "-DCMAKE_BUILD_TYPE=Release",
        "-DCMAKE_CXX_FLAGS=-Wall -Wextra -Werror",
    ]
    subprocess.run(["cmake", "-S", source, "-B", folder, *settings], check=True)
    subprocess.run(["cmake", "--build", folder], check=True)
    return folder


@pytest.fixture(scope="module")
def adaptive(prefix, tmp_path_factory):
    return (
        build_with_cmake(EXAMPLES / "dealii", prefix, tmp_path_factory.mktemp("dealii"))
        / "adaptive"
    )


def test_c_eigen_and_fortran_without_petsc_take_the_plugins_iterations(prefix, tmp_path, store):
    side = 300
    line = sparse.diags([-1, 2, -1], [-1, 0, 1], (side, side))
    points = np.indices((side, side), float).reshape(2, -1)[::-1].T
    plugin = solve(store(System(sparse.kronsum(line, line, "csr"), np.ones(side**2), points)))
    folder = build_with_cmake(EXAMPLES / "csr", prefix, tmp_path)
    for program in (BUILD / "csr", folder / "eigen", folder / "grid"):
        found = re.search(r"(\d+) iterations, relative residual +([^\s,]+)", launch(program))
        assert int(found[1]) == plugin["iterations"] and float(found[2]) < TRUE_RESIDUAL


def test_eigen_and_fortran_beyond_the_examples(prefix, tmp_path, monkeypatch):
    monkeypatch.setenv("MALLOC_PERTURB_", "90")  # Freed memory is overwritten.
    folder = build_with_cmake(ROOT / "tests/hosts/csr", prefix, tmp_path)
    for program in "eigen", "arrays":
        assert "all cases passed" in launch(folder / program)


def test_both_libraries_share_a_program(prefix, tmp_path):
    flags = f"-Wl,--no-as-needed -L{prefix}/lib -lr3mg_csr -lm"
    for source in ("tests/csr/csr_contract.c", "tests/c/lifecycle.c"):
        program = compile_installed("mpicc", f"{ROOT / source} {flags}", prefix, tmp_path / "both")
        assert "all cases passed" in launch(program)


def test_dealiis_own_matrices(prefix, tmp_path):
    output = launch(build_with_cmake(EXAMPLES / "dealii_sparse", prefix, tmp_path) / "sparse")
    solves = re.findall(r"r3mg +(\d+) iterations.* difference (\S+)", output)
    assert len(solves) == 2 and "2 components" in output
    assert all(1 < int(count) <= 14 and float(difference) < 1e-5 for count, difference in solves), (
        output
    )


@pytest.fixture(scope="module")
def dealii_tests(prefix, tmp_path_factory):
    return build_with_cmake(ROOT / "tests/hosts/dealii", prefix, tmp_path_factory.mktemp("forms"))


def test_dealii_holds_the_preconditioner_and_its_handle(dealii_tests, monkeypatch):
    monkeypatch.setenv("MALLOC_PERTURB_", "90")
    assert "all cases passed" in launch(dealii_tests / "held")


def test_dealii_mappings_and_blocks(dealii_tests):
    program = dealii_tests / "forms"
    for ranks in (1, 3):
        cases = re.split(r"^case ", launch(program, ranks=ranks), flags=re.MULTILINE)[1:]
        assert len(cases) == 5
        for case in cases:
            name, count = case.split()[:2]
            assert int(count) <= 12 and "look wrong" not in case, case
            assert f"components: {2 if name == 'vector:' else 1}" in case


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize(
    "options", ["-dim 2 -degree 3", "-dim 3 -degree 2", "-degree 2 -pc_r3mg_agglomeration cell"]
)
def test_dealii(adaptive, options, ranks):
    output = launch(adaptive, f"{options} -cycles 3 -ksp_view", ranks, timeout=600)
    solves = re.findall(r"r3mg +(\d+) iterations.* difference (\S+)", output)
    assert len(solves) == 6 and re.search("components: [23]", output)
    assert all(int(count) <= 14 and float(difference) < 1e-5 for count, difference in solves)
