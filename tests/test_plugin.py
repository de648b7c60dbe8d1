"""PETSc's tutorials, unmodified and not linked to r3mg; and a system from files."""

import os
import re
import subprocess
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from testbed.mesh import box
from testbed.problems import clamped, poisson
from testbed.run import BUILD, LIBRARY, MULTIGRID, TRUE_RESIDUAL, launch

CG = f"-dll_append {LIBRARY} -ksp_type cg -ksp_rtol 1e-8 -ksp_converged_reason {MULTIGRID}"
PLEX = "-dm_plex_simplex 0 -snes_type ksponly"


@cache
def tutorial(name):
    folder, example = name.rsplit("/", 1)
    roots = [os.environ.get("PETSC_DIR", "/usr/lib/petsc")]
    roots += [f"{roots[0]}/share/petsc/examples", *Path("/usr/share/petsc").glob("*/examples")]
    sources = [Path(root) / "src" / folder / "tutorials" / f"{example}.c" for root in roots]
    source = next((source for source in sources if source.exists()), None)
    assert source, f"PETSc's tutorial is in none of {sources}"
    program = (
        BUILD / "tutorials" / os.environ.get("PYTEST_XDIST_WORKER", "") / name.replace("/", "-")
    )
    subprocess.run(["make", "-s", "unlinked", f"SOURCE={source}", f"PROGRAM={program}"], check=True)
    return program


def most_iterations(output):
    assert "DIVERGED" not in output, output
    return max(map(int, re.findall(r"CONVERGED_[RA]TOL iterations (\d+)", output)))


@pytest.mark.parametrize("route", ["-pc_type r3mg", "-pc_type shell -pc_shell_type r3mg"])
def test_both_routes(route):
    assert most_iterations(launch(tutorial("ksp/ksp/ex54"), f"-ne 199 -alpha 1 {CG} {route}")) <= 6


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
    assert most_iterations(output) <= 11 and f"coordinates from: {source}" in output


def test_coordinates_from_rigid_body_modes():
    options = f"-ne 19 -alpha 1 -use_mat_nearnullspace {CG} -pc_type r3mg -ksp_view"
    output = launch(tutorial("ksp/ksp/ex56"), options)
    assert most_iterations(output) <= 9 and "coordinates from: near-null space" in output


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(("refine", "rho"), [(6, 1000), (7, 1e6)])
def test_row_scaled_laplacian(refine, rho, ranks):
    options = f"-dll_append {LIBRARY} -da_refine {refine} -rho {rho} {MULTIGRID}"
    options += " -pc_type r3mg -ksp_converged_reason -ksp_view"
    output = launch(tutorial("ksp/ksp/ex29"), f"{options} -ksp_monitor_true_residual", ranks)
    assert most_iterations(output) <= 8 and "equations divided by their diagonal" in output
    # GMRES stops on the preconditioned residual, which a cycle that diverges makes meaningless.
    first, *_ = map(float, re.findall(r"preconditioned resid norm (\S+)", output))
    assert first < 1


SPLIT = (
    "-da_refine 5 -ksp_type fgmres -pc_type fieldsplit -pc_fieldsplit_0_fields 0,1 "
    "-pc_fieldsplit_1_fields 2,3 -fieldsplit_0_pc_type {0} -fieldsplit_1_pc_type {0}"
)


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(
    ("name", "options", "peer"),
    [
        ("ksp/ksp/ex2", "-m 200 -n 200 -ksp_type cg -pc_type {}", "gamg"),
        ("ksp/ksp/ex46", "-da_grid_x 200 -da_grid_y 200 -ksp_type cg -pc_type {}", "gamg"),
        # GAMG fails on these two.
        ("snes/ex9", "-da_refine 5 -pc_type {}", "hypre"),
        ("snes/ex19", SPLIT, "hypre"),
    ],
)
def test_two_options_do_as_well_as_gamg_or_half_as_well_as_boomeramg(name, options, peer, ranks):
    common = f"-dll_append {LIBRARY} -ksp_converged_reason {MULTIGRID}"
    ours, theirs = (
        most_iterations(launch(tutorial(name), f"{common} {options.format(pc)}", ranks))
        for pc in ("r3mg", peer)
    )
    assert ours <= {"gamg": 1, "hypre": 2}[peer] * theirs


@pytest.mark.parametrize(
    "outer",
    [
        "bjacobi -sub_pc_type {}",
        "asm -sub_pc_type {}",
        "telescope -pc_telescope_reduction_factor 2 -telescope_pc_type {}",
        "redundant -redundant_pc_type {}",
        "hmg -mg_coarse_pc_type {}",
        "hmg -mg_levels_pc_type {}",
    ],
)
def test_inside_other_preconditioners(outer):
    common = f"-dll_append {LIBRARY} -m 100 -n 100 -ksp_converged_reason -ksp_view -pc_type"
    ours, gamg = (
        launch(tutorial("ksp/ksp/ex2"), f"{common} {outer.format(pc)}", 2)
        for pc in ("r3mg", "gamg")
    )
    assert "type: r3mg" in ours and most_iterations(ours) <= most_iterations(gamg)


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(
    "more", ["", "-pc_hmg_use_subspace_coarsening", "-pc_hmg_reuse_interpolation"]
)
def test_petscs_multigrid_on_our_hierarchy(more, ranks):
    options = (
        f"-dll_append {LIBRARY} -m 40 -n 40 -ksp_converged_reason -ksp_view {more} -pc_type hmg"
    )
    output = launch(tutorial("ksp/ksp/ex4"), f"{options} -hmg_inner_pc_type r3mg", ranks)
    assert most_iterations(output) <= 6 and int(re.search(r"levels=(\d+)", output)[1]) > 1


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("points", ["-coordinates {}/coordinates.bin -dim 2", ""])
@pytest.mark.parametrize("make", [poisson, clamped])
def test_solve_file(store, make, points, ranks):
    system = store(make(box(2, 20), 3))
    files = f"-matrix {system}/matrix.bin -rhs {system}/rhs.bin {points.format(system)}"
    blocks = "-matload_block_size 2" if make is clamped else ""
    output = launch(BUILD / "solve_file", f"{files} {blocks} {MULTIGRID}", ranks)
    found = re.search(r"CONVERGED_RTOL after (\d+) iterations, relative residual (\S+)", output)
    assert int(found[1]) <= 16 and float(found[2]) < TRUE_RESIDUAL


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("block_size", [1, 2])
def test_solve_file_mirrors_what_petsc_writes_of_an_sbaij_matrix(store, block_size, ranks):
    system = store(clamped(box(2, 10), 2))
    as_sbaij = (
        f"-mat_type sbaij -matload_block_size {block_size} -ksp_view_mat binary:{system}/upper"
    )
    outputs = [
        launch(BUILD / "solve_file", f"-matrix {system}/{rest} -ksp_view_solution", ranks)
        for rest in (f"matrix.bin {as_sbaij} -ksp_view_mat binary:{system}/upper", "upper")
    ]
    whole, upper = (
        np.array(re.findall(r"^-?[\d.]+(?:e.*)?$", out, re.M), float) for out in outputs
    )
    assert "SBAIJ" in outputs[1] and len(whole) == 882 and np.allclose(whole, upper, atol=1e-3)


def test_hmg_gets_levels_where_r3mg_would_factorise():
    options = f"-dll_append {LIBRARY} -m 40 -n 40 -ksp_converged_reason -ksp_view -pc_type hmg"
    inner = "-hmg_inner_pc_type r3mg -hmg_inner_pc_r3mg_expected_solves 100000"
    output = launch(tutorial("ksp/ksp/ex4"), f"{options} {inner}")
    assert most_iterations(output) <= 6 and int(re.search(r"levels=(\d+)", output)[1]) > 1
