"""`r3mg.preconditioner` and `r3mg.solve`."""

import re
import sys
import threading
import time

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, cg

import r3mg
from testbed.assemble import Space, convection, diffusion
from testbed.mesh import box
from testbed.problems import clamped, poisson

SYSTEM = poisson(box(2, 20, simplex=True), 3)
A, B, POINTS = SYSTEM.matrix, SYSTEM.rhs, SYSTEM.points


def residual(matrix, b, x):
    return np.linalg.norm(b - matrix @ x) / np.linalg.norm(b)


def with_wide_indices(matrix):
    matrix = matrix.copy()
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


def with_repeats(matrix):
    parts = np.repeat(matrix.data / 2, 2), np.repeat(matrix.indices, 2), 2 * matrix.indptr
    return sparse.csr_matrix(parts)


FORMS = {
    **{name: lambda a, name=name: a.asformat(name) for name in "csr csc coo lil dok".split()},
    "array": sparse.csr_array,
    "dense": lambda a: a.toarray(),
    "wide": with_wide_indices,
    "repeats": with_repeats,
    "single": lambda a: a.astype(np.float32),
    "long": lambda a: a.astype(np.longdouble),
    "negative": lambda a: -a,
}


@pytest.mark.parametrize("points", [POINTS, None], ids=["points", "none"])
@pytest.mark.parametrize("form", FORMS)
def test_any_form_solves_and_is_left_alone(form, points):
    matrix = FORMS[form](A)
    stored = getattr(matrix, "nnz", 0)
    x, report = r3mg.solve(matrix, B, points, rtol=1e-10, direct="never")
    assert report.converged and report.iterations <= 14 and getattr(matrix, "nnz", 0) == stored
    assert residual(matrix, B, x) == pytest.approx(report.residual, rel=0.01)
    assert report.residual <= 1e-10 and len(report.history) == report.iterations + 1


def test_integers_diagonals_and_lists():
    matrix = sparse.dia_matrix((np.repeat([[-1], [2], [-1]], 500, 1), [-1, 0, 1]), (500, 500))
    x, _ = r3mg.solve(matrix, [[2]] * 500, range(500))
    assert np.allclose(x, np.arange(1, 501) * np.arange(500, 0, -1))


def test_operator_serves_scipy_and_prints_its_levels():
    M, steps = r3mg.preconditioner(A, np.asfortranarray(POINTS), cycle_type="v"), []
    x, failure = cg(A, B, M=M, atol=0, callback=steps.append)
    assert failure == 0 and len(steps) <= 10 and residual(A, B, x) < 1e-5
    assert np.array_equal(M @ np.column_stack([B, B]), np.column_stack([M @ B, M @ B]))
    assert "cycle_type v" in str(M) and f" {len(B)} " in str(M) and M.levels >= 3


def test_update_takes_new_values_and_new_patterns():
    M, first = r3mg.preconditioner(A, POINTS), r3mg.preconditioner(A, POINTS) @ B
    M.update(4 * A)
    assert np.allclose(4 * (M @ B), first, atol=1e-4 * abs(first).max())
    M.update(sparse.diags(A.diagonal()))
    assert np.allclose(M @ B, B / A.diagonal())


def test_each_way_to_give_components():
    solid = clamped(box(2, 24), 2)
    matrix, rows = solid.matrix, np.arange(len(solid.rhs))
    for given, options in [
        (matrix, {"points": solid.points}),
        (matrix, {"block_size": 2}),
        (matrix, {"components": rows % 2}),
        (matrix.tobsr((2, 2)), {}),
    ]:
        report = r3mg.solve(given, solid.rhs, direct="never", **options)[1]
        assert report.iterations <= 14 and "components: 2" in str(report.preconditioner)


def test_unsymmetric_matrix_and_its_transpose():
    flow = Space(box(2, 20, simplex=True), 3).matrix(
        lambda batch: diffusion()(batch) + convection(np.array([20.0, 10.0]))(batch)
    )
    matrix = flow + sparse.diags(1e3 * (B == 0))
    x, report = r3mg.solve(matrix, B, POINTS, direct="never")
    assert report.converged and report.iterations <= 15 and residual(matrix, B, x) <= 1e-8
    predicted = re.search(r"first guess.*about (\d+) iterations", str(report.preconditioner))
    assert int(predicted[1]) <= 2 * report.iterations
    M, other = report.preconditioner, POINTS[:, 0]
    assert other @ (M @ B) == pytest.approx(B @ (M.T @ other)) != B @ (M @ other)


def test_falling_short_is_never_called_convergence():
    for limits in {"maxiter": 2}, {"rtol": 1e-20}:
        with pytest.warns(RuntimeWarning, match="raise rtol"):
            x, report = r3mg.solve(A, B, direct="never", **limits)
        assert not report.converged
        assert report.residual == pytest.approx(residual(A, B, x), rel=0.2)


def test_a_callback_can_interrupt():
    def interrupt(iterations, _):
        if iterations == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        r3mg.solve(A, B, callback=interrupt, direct="never")


class Endless:
    """Like JAX's sparse arrays, it can be indexed, but only slowly."""

    shape = A.shape

    def __len__(self):
        return len(B)

    def __getitem__(self, index):
        raise AssertionError("it was read item by item")


@pytest.mark.parametrize(
    ("call", "kind", "cure"),
    [
        (lambda: r3mg.solve(A, B, POINTS * 1j), TypeError, "give real numbers"),
        (lambda: r3mg.solve(aslinearoperator(A), B), TypeError, "assembled"),
        (lambda: r3mg.solve(Endless(), B), TypeError, "assembled"),
        (lambda: r3mg.solve(A[1:], B), ValueError, "square"),
        (lambda: r3mg.solve(A, B[1:]), ValueError, "one for each row"),
        (lambda: r3mg.solve(A, B * np.nan), ValueError, "not finite"),
        (lambda: r3mg.solve(A, np.column_stack([B, B, B * np.nan])), ValueError, "column 2"),
        (lambda: r3mg.solve(A, B, near_null=B[1:]), ValueError, "one for each row"),
        (lambda: r3mg.solve(A, B, near_null=B * np.nan), ValueError, "finite"),
        (lambda: r3mg.solve(A * np.nan, B), ValueError, "check the assembly"),
        (lambda: r3mg.solve(A, B, np.tile(POINTS, 2)), ValueError, "a row of 1, 2 or 3"),
        (lambda: r3mg.solve(A, B, POINTS[1:]), ValueError, "one point per row"),
        (lambda: r3mg.solve(A, B, components=B), ValueError, "0 to 31"),
        (lambda: r3mg.solve(A, B, cycle="v"), ValueError, "use one of .*cycle_type"),
        (lambda: r3mg.solve(A, B, degree=9), ValueError, "0 to 4"),
        (lambda: r3mg.solve(A - sparse.diags(A.diagonal()), B), ValueError, "zero diagonal"),
        (lambda: r3mg.preconditioner(A).update(A[1:, 1:]), ValueError, "build a new"),
    ],
)
def test_error_names_its_cure(call, kind, cure):
    with pytest.raises(kind, match=cure):
        call()


@pytest.mark.parametrize("work", ["setup", "cycle"])
def test_other_threads_run_meanwhile(work):
    """The GIL changes hands only when it is released, so a tick inside the call proves that."""
    matrix = poisson(box(2, 200), 2).matrix
    parts, b = r3mg._arrays.parts(matrix), np.ones((matrix.shape[0], 1))
    core, x = r3mg.preconditioner(matrix, smoother_steps=20)._hierarchy, b.copy()
    ticks, done = [], threading.Event()

    def tick():
        while not done.is_set():
            ticks.append(None)
            time.sleep(1e-4)

    interval = sys.getswitchinterval()
    sys.setswitchinterval(100)
    threading.Thread(target=tick).start()
    before = len(ticks)
    for _ in range(100):  # A busy machine may not run the other thread during one call.
        core.updated(parts, None) if work == "setup" else core.apply(b, x, False)
        if len(ticks) > before:
            break
    during = len(ticks) - before
    done.set()
    sys.setswitchinterval(interval)
    assert during > 0
