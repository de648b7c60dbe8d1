"""r3mg's own solver: its tolerance, blocks of loads, remedies, threads and processes."""

import copy
import dataclasses
import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse

import r3mg
from testbed import field
from testbed.assemble import Space, diffusion
from testbed.mesh import box
from testbed.misleading import MISLEADING, rescaled
from testbed.problems import clamped, poisson, unconstrained

SYSTEM = poisson(box(2, 30), 3)
A, B, POINTS = SYSTEM.matrix, SYSTEM.rhs, SYSTEM.points
LOADS = np.random.default_rng(0).standard_normal((len(B), 19))
LARGE = poisson(box(3, 16), 2)


def residuals(matrix, b, x):
    return np.linalg.norm(b - matrix @ x, axis=0) / np.maximum(np.linalg.norm(b, axis=0), 1e-300)


@pytest.mark.parametrize("direct", ["never", "always"])
# The load is on the unit rows alone, so each decade of conductivity asks for another digit.
@pytest.mark.parametrize("conductivity", [1e-9, 1, 100])
@pytest.mark.parametrize("form", ["penalty", "rows"])
def test_tolerance_holds_behind_large_boundary_rows(form, conductivity, direct):
    space = Space(box(2, 100), 1)
    matrix, exact = conductivity * space.matrix(diffusion()), space.points[:, 0]
    fixed = 1.0 * (np.abs(exact - 0.5) > 0.5 - 1e-9)
    weight = 1e30 if form == "penalty" else 1
    matrix = sparse.diags(1 - fixed * (form == "rows")) @ matrix + sparse.diags(weight * fixed)
    x, report = r3mg.solve(matrix, weight * fixed * exact, space.points, direct=direct)
    assert report.converged and report.iterations <= 10 and abs(x - exact).max() < 1e-6


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("direct", ["never", "always"])
def test_each_load_has_its_own_tolerance_and_report(direct, order):
    loads = LOADS.copy(order)
    loads[:, 1], loads[:, 2], loads[:, 3] = 0, loads[:, 0], 1e-100 * B
    x, reports = r3mg.solve(A, loads, POINTS.T, direct=direct)
    assert reports.converged and reports.iterations <= 10 and len(reports) == 19
    assert residuals(A, loads, x).max() <= 1e-8 and np.array_equal(x[:, 0], x[:, 2])
    assert reports[1].iterations == 0 and not x[:, 1].any()
    M = reports.preconditioner
    assert M.solve(loads, x0=x)[1].iterations == 0
    assert M.solve(loads, atol=1e-3)[1][3].iterations == 0


def test_gmres_on_a_block_and_lu():
    matrix = A + 0.02 * sparse.triu(A, 1) - 0.02 * sparse.tril(A, -1)
    for direct, most in ("never", 12), ("always", 2):
        x, reports = r3mg.solve(matrix, LOADS, POINTS, direct=direct)
        assert reports.iterations <= most and residuals(matrix, LOADS, x).max() <= 1e-8


@pytest.mark.parametrize("name", [name for name in field.FIELD | MISLEADING if name != "beam"])
def test_every_system_of_the_field(name):
    system = (field.FIELD | MISLEADING)[name]()
    rtol = 1e-8 if field.true_residual(name) < 1e-7 else 1e-6
    x, report = r3mg.solve(system.matrix, system.rhs, system.points, rtol, maxiter=150)
    assert report.converged and residuals(system.matrix, system.rhs, x) <= 1.01 * rtol


@pytest.mark.parametrize("direct", ["never", "always"])
def test_singular_system_tells_an_incompatible_load_apart(direct):
    free = unconstrained(Space(box(2, 40), 2))
    M, load = (
        r3mg.preconditioner(free.matrix, free.points, direct=direct),
        free.rhs - free.rhs.mean(),
    )
    assert M.solve(load, maxiter=None)[1].converged
    with pytest.warns(RuntimeWarning, match="singular"):
        assert not M.solve(load + 1)[1].converged


def test_dependent_and_zero_near_null_vectors_are_dropped():
    system = rescaled(50, True, 30)
    vectors = system.near_null.reshape(-1, 1) * [1, 0, -3]
    report = r3mg.solve(
        system.matrix, system.rhs, near_null=vectors, direct="never", learn="never"
    )[1]
    assert report.converged and report.iterations <= 10


def test_components_are_found_without_a_block_size():
    solid = clamped(box(3, 8), 2)
    told, untold = (
        r3mg.solve(solid.matrix, solid.rhs, direct="never", **more)[1]
        for more in ({"block_size": 3}, {})
    )
    assert (
        "components: 3" in str(untold.preconditioner) and untold.iterations <= told.iterations + 2
    )


def test_update_notices_a_new_anisotropy():
    first, second = (poisson(box(2, 150), 1, diffusion(tensor=np.diag([1, k]))) for k in (1, 1e-4))
    M = r3mg.preconditioner(first.matrix, first.points, direct="never")
    M.update(second.matrix)
    afresh = r3mg.solve(second.matrix, second.rhs, second.points, direct="never")[1]
    assert M.solve(second.rhs)[1].iterations <= afresh.iterations + 1


def test_operator_takes_complex_vectors():
    M = r3mg.preconditioner(A, POINTS)
    assert np.allclose(M @ (B + 2j * B), (1 + 2j) * (M @ B))


def test_duplicates_are_summed_in_double_precision_and_left_alone():
    matrix = sparse.coo_matrix((np.full(3, 100, np.int8), ([0, 0, 0], [0, 0, 0])))
    assert r3mg.solve(matrix, [600.0])[0] == pytest.approx(2) and matrix.nnz == 3


def test_results_can_be_pickled_and_copied():
    x, report = r3mg.solve(A, B, POINTS)
    for M in (
        pickle.loads(pickle.dumps(report)).preconditioner,
        copy.deepcopy(report.preconditioner),
    ):
        assert np.array_equal(M.solve(B)[0], x)
    assert dataclasses.asdict(report)["iterations"] == report.iterations
    assert len(pickle.loads(pickle.dumps(r3mg.solve(A, LOADS)[1]))) == 19


@pytest.fixture(scope="module")
def threaded():
    M = r3mg.preconditioner(LARGE.matrix, LARGE.points, threads=3)
    assert "threads: 3" in str(M)
    return M


def test_python_threads_share_one_preconditioner(threaded):
    expected = threaded.solve(LARGE.rhs)[0]
    with ThreadPoolExecutor(6) as pool:
        assert all(
            np.array_equal(x, expected) for x, _ in pool.map(threaded.solve, 12 * [LARGE.rhs])
        )


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_forked_child_goes_on_with_it(threaded):
    context = multiprocessing.get_context("fork")
    queue, expected = context.Queue(), threaded.solve(LARGE.rhs)[0]
    child = context.Process(target=lambda: queue.put(threaded.solve(LARGE.rhs)), daemon=True)
    child.start()
    x, report = queue.get(timeout=60)
    assert np.array_equal(x, expected) and report.converged
