"""Singular matrices as they arrive: rounded, a little out of balance, or with their null space."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, cg

import r3mg
from testbed.assemble import Space, elasticity
from testbed.mesh import box
from testbed.misleading import rigid_body_modes
from testbed.problems import unconstrained
from testbed.treacherous import closed_box, exact, rounded, scattered_islands

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
BOX = closed_box((50, 50), 1.0)
ONES = np.ones(len(BOX.rhs))


def error(x, system):
    """Up to a constant."""
    difference = x - (expected := exact(system.zeroed(np.arange(len(x)) == 0)))
    return difference.std() / expected.std()


def residual(system, b, x):
    return np.linalg.norm(b - system.matrix @ x) / np.linalg.norm(b)


@pytest.mark.parametrize("direct", ["auto", "never", "always"])
@pytest.mark.parametrize("digits", [None, 6], ids=["single", "six digits"])
@pytest.mark.parametrize("seed", range(6))
def test_a_rounded_neumann_matrix_is_solved_to_its_precision(seed, digits, direct):
    system = closed_box([(70, 70), (17, 17, 17)][seed % 2], 1.0, seed)
    matrix = (-1) ** (seed // 2) * rounded(system, digits).matrix
    x, report = r3mg.solve(matrix, system.rhs, system.points, 1e-6, direct=direct)
    assert report.converged and report.iterations <= 25
    assert error((-1) ** (seed // 2) * x, system) < (3e-2 if digits else 1e-3)


@pytest.mark.parametrize("direct", ["never", "always"])
def test_a_load_out_of_balance_ends_soon_with_the_best_answer(direct):
    system = closed_box((20, 20, 20))
    M = r3mg.preconditioner(system.matrix, system.points, direct=direct)
    size = system.rhs.std()
    x, report = M.solve(system.rhs + 5e-9 * size)
    assert report.converged and report.iterations <= 30 and error(x, system) < 1e-6
    with pytest.warns(RuntimeWarning, match="not in its range"):
        x, report = M.solve(system.rhs + 2e-8 * size)
    assert report.iterations <= 40 and report.residual < 3e-8 and error(x, system) < 1e-6


@pytest.mark.parametrize("direct", ["auto", "never"])
def test_a_warm_start_from_a_far_larger_solution(direct):
    chain = closed_box((2000,))
    M = r3mg.preconditioner(chain.matrix, chain.points, direct=direct)
    x, report = M.solve(1e-6 * chain.rhs, x0=M.solve(chain.rhs)[0])
    assert report.converged and report.iterations <= 60 and error(1e6 * x, chain) < 1e-6


@pytest.mark.parametrize("direct", ["auto", "never"])
def test_hundreds_of_floating_bodies(direct):
    system = scattered_islands()
    x, report = r3mg.solve(system.matrix, system.rhs, system.points, direct=direct)
    assert report.converged and residual(system, system.rhs, x) <= 1e-8
    with pytest.warns(RuntimeWarning, match="not in its range"):
        report.preconditioner.solve(system.rhs + (system.matrix.diagonal() > 0))


@pytest.mark.parametrize("direct", ["never", "always"])
def test_a_null_space_is_kept_out_of_loads_and_solutions(direct):
    M = r3mg.preconditioner(BOX.matrix, BOX.points, null_space=3 * ONES, direct=direct)
    for operator in None, aslinearoperator(BOX.matrix):
        x, report = M.solve(BOX.rhs + 1, x0=ONES, operator=operator)
        assert report.converged and report.iterations <= 12
        assert abs(x.mean()) < 1e-12 * x.std() and error(x, BOX) < 1e-6
    x, failure = cg(BOX.matrix, BOX.rhs, M=M)
    assert failure == 0 and abs(x.mean()) < 1e-12 * x.std()
    # A shifted operator has no null space.
    shifted = BOX.matrix + 1e-2 * sparse.eye(len(ONES))
    x = M.solve(1e-2 * ONES, operator=shifted)[0]
    assert np.allclose(x, 1)


def test_a_free_solid_with_its_rigid_motions():
    solid = unconstrained(Space(box(3, 5), 2), elasticity, 3)
    modes = rigid_body_modes(solid.points)
    x, report = r3mg.solve(solid.matrix, solid.rhs, null_space=modes, direct="never")
    balanced = solid.rhs - modes @ np.linalg.lstsq(modes, solid.rhs, rcond=None)[0]
    assert report.iterations <= 15 and residual(solid, balanced, x) <= 1e-8
    assert abs(x @ modes).max() < 1e-9 * np.linalg.norm(x)


def test_vectors_that_are_not_null_are_refused():
    with pytest.raises(ValueError, match="does not annihilate"):
        r3mg.preconditioner(BOX.matrix, null_space=BOX.rhs)
