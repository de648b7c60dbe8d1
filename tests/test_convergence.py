"""Iteration counts with default options."""

import numpy as np
import pytest
from scipy import sparse
from support import ROUNDING, iterations

from testbed.awkward import with_dense_rows
from testbed.mesh import box, unstructured
from testbed.problems import HARD, poisson, smooth_family
from testbed.run import MULTIGRID, TRUE_RESIDUAL, solve
from testbed.system import System, random_load

SMOOTH = smooth_family(12_000)


@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_problem(store, name):
    assert iterations(store(SMOOTH[name]())) <= 14


@pytest.mark.parametrize("degree", [1, 4])
def test_one_dimension(store, degree):
    assert iterations(store(poisson(box(1, 2000), degree))) <= 12


@pytest.mark.sweep
@pytest.mark.parametrize("name", HARD)
def test_hard_problem(store, name):
    make, limit = HARD[name]
    system = store(make())
    # With jumps of 1e6, rounding alone keeps the true residual above CG's own.
    residual = 1e-5 if "jumps" in name else TRUE_RESIDUAL
    counts = [iterations(system, ranks=ranks, residual=residual) for ranks in (1, 2, 4)]
    assert max(counts) <= limit


# Each with the most iterations.
SETTINGS = {
    "-pc_r3mg_cycle_type v": 17,
    "-pc_r3mg_smoother chebyshev": 9,
    "-pc_r3mg_smoother_steps 1": 15,
    "-pc_r3mg_precision double": 12,
    "-pc_r3mg_kernels portable": 12,
    "-pc_r3mg_kernels avx2": 12,
    "-pc_r3mg_kernels avx512": 12,
    "-pc_r3mg_tree packed -pc_r3mg_min_entries 3": 16,
    "-pc_r3mg_tree packed -pc_r3mg_min_entries 16 -pc_r3mg_skip_leaves false": 23,
    "-pc_r3mg_tree rstar -pc_r3mg_min_entries 3": 13,
    "-pc_r3mg_agglomeration cell -cells": 11,
    "-pc_r3mg_space tensor -pc_r3mg_degree 3": 10,
    "-pc_r3mg_levels 2": 10,
    "-r3mg_coarse_pc_type lu": 12,
    "-pc_r3mg_preset reference -pc_r3mg_tree bisection -pc_r3mg_smoother gauss_seidel": 13,
    "-pc_r3mg_preset reference -pc_r3mg_tree rstar -pc_r3mg_agglomeration cell -cells": 18,
    "-pc_r3mg_preset reference -pc_r3mg_precision mixed -pc_r3mg_cycle_type w": 14,
}


@pytest.mark.parametrize("options", SETTINGS)
@pytest.mark.parametrize("ranks", [1, 3])
def test_settings_combine_with_both_presets(store, options, ranks):
    system = store(poisson(unstructured("square", 1 / 32), 3))
    result = solve(system, f"{MULTIGRID} {options} -check", ranks)
    assert result.converged and result["iterations"] <= SETTINGS[options]
    assert result["asymmetry"] < ROUNDING and result["galerkin_error"] < 1e-12


def chain(rows):
    return sparse.diags([-1, 2.01, -1], [-1, 0, 1], (rows, rows), format="csr")


LINE = np.linspace(0, 1, 20_000)[:, None]
ODDITIES = {
    "one row": (lambda: System(sparse.csr_matrix([[2.0]]), np.ones(1), LINE[:1]), 1),
    "diagonal": (lambda: System(sparse.diags(1 + LINE[:, 0]).tocsr(), LINE[:, 0], LINE), 1),
    "one point": (lambda: System(chain(20_000), random_load(20_000), np.ones((20_000, 3))), 14),
    "dense rows": (lambda: with_dense_rows(poisson(box(2, 200), 1)), 8),
}


@pytest.mark.parametrize("name", ODDITIES)
@pytest.mark.parametrize("ranks", [1, 3])
def test_oddity_solves_in_linear_memory(store, name, ranks):
    make, limit = ODDITIES[name]
    system = make()
    result = solve(store(system), "-ksp_view", ranks)
    assert result["reason"] > 0 and result["residual"] < TRUE_RESIDUAL
    assert result["iterations"] <= limit
    levels = result.levels()
    assert sum(int(level["entries"]) for level in levels) <= 5 * system.matrix.nnz
    assert sum(float(level["memory (MB)"]) for level in levels) <= 0.1 + 1e-4 * system.matrix.nnz
