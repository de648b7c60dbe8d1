"""PETSc's tutorials, unmodified and not linked to r3mg; and a system from files."""

import os
import re
import subprocess
from functools import cache
from pathlib import Path

import pytest

from testbed.mesh import box
from testbed.problems import clamped, poisson
from testbed.run import BUILD, LIBRARY, TRUE_RESIDUAL, launch

CG = f"-dll_append {LIBRARY} -ksp_type cg -ksp_rtol 1e-8 -ksp_converged_reason"
PLEX = "-dm_plex_simplex 0 -snes_type ksponly"


@cache
def tutorial(name):
    folder, example = name.rsplit("/", 1)
    roots = [os.environ.get("PETSC_DIR", "/usr/lib/petsc")]
    roots += [f"{roots[0]}/share/petsc/examples", *Path("/usr/share/petsc").glob("*/examples")]
    sources = [Path(root) / "src" / folder / "tutorials" / f"{example}.c" for root in roots]
    source = next((source for source in sources if source.exists()), None)
    assert source, f"PETSc's tutorial is in none of {sources}"
    program = BUILD / "tutorials" / example
    subprocess.run(["make", "-s", "unlinked", f"SOURCE={source}", f"PROGRAM={program}"], check=True)
    return program


def most_iterations(output):
    assert "DIVERGED" not in output, output
    return max(map(int, re.findall(r"CONVERGED_[RA]TOL iterations (\d+)", output)))


@pytest.mark.parametrize("route", ["-pc_type r3mg", "-pc_type shell -pc_shell_type r3mg"])
def test_both_routes(route):
    assert most_iterations(launch(tutorial("ksp/ksp/ex54"), f"-ne 199 -alpha 1 {CG} {route}")) <= 18


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(
    ("name", "options", "source"),
    [
        ("ksp/ksp/ex29", "-da_refine 6", "DMDA"),
        ("ksp/ksp/ex45", "-da_refine 3", "DMDA"),
        ("snes/ex13", f"{PLEX} -dm_plex_box_faces 32,32 -potential_petscspace_degree 4", "DMPlex"),
        (
            "snes/ex13",
            f"{PLEX} -dm_plex_dim 3 -dm_plex_box_faces 10,10,10 -potential_petscspace_degree 2",
            "DMPlex",
        ),
    ],
)
def test_coordinates_from_the_dm(name, options, source, ranks):
    output = launch(tutorial(name), f"{options} {CG} -pc_type r3mg -ksp_view", ranks)
    assert most_iterations(output) <= 25 and f"coordinates from: {source}" in output


def test_coordinates_from_rigid_body_modes():
    options = f"-ne 19 -alpha 1 -use_mat_nearnullspace {CG} -pc_type r3mg -ksp_view"
    output = launch(tutorial("ksp/ksp/ex56"), options)
    assert most_iterations(output) <= 25 and "coordinates from: near-null space" in output


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("make", [poisson, clamped])
def test_solve_file(store, make, ranks):
    system = store(make(box(2, 20), 3))
    files = " ".join(f"-{name} {system}/{name}.bin" for name in ("matrix", "rhs", "coordinates"))
    output = launch(BUILD / "solve_file", f"{files} -dim 2", ranks)
    found = re.search(r"CONVERGED_RTOL after (\d+) iterations, relative residual (\S+)", output)
    assert int(found[1]) <= 25 and float(found[2]) < TRUE_RESIDUAL
