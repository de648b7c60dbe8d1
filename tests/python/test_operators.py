"""Solving for another operator than the preconditioner's own matrix."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import r3mg
from testbed import low_order
from testbed.assemble import Space, mass
from testbed.mesh import box
from testbed.problems import poisson
from testbed.treacherous import exact, skewed

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SPACE = Space(box(2, 14), 4)
SYSTEM = poisson(box(2, 14), 4)
A, B, POINTS = SYSTEM.matrix, SYSTEM.rhs, SYSTEM.points
FORMS = [lambda matrix: matrix, aslinearoperator]


def check(outcome, matrix, most):
    x, report = outcome
    expected = exact(replace(SYSTEM, matrix=matrix))
    assert report.converged and report.iterations <= most
    assert np.linalg.norm(x - expected) < 1e-6 * np.linalg.norm(expected)


@pytest.mark.parametrize("form", FORMS)
def test_a_low_order_matrix_preconditions_a_high_order_operator(form):
    low = replace(SYSTEM, matrix=low_order.refined(SPACE)).zeroed(SPACE.boundary).matrix
    check(r3mg.solve(low, B, POINTS, operator=form(A), direct="never"), A, 25)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("shift", "most"), [(30, 15), (-30, 25), (-120, 50)])
def test_a_shift_may_make_it_indefinite(form, shift, most):
    free = sparse.diags(1.0 * ~SPACE.boundary)
    shifted = A + shift * free @ SPACE.matrix(mass) @ free
    check(r3mg.preconditioner(A, POINTS).solve(B, operator=form(shifted)), shifted, most)


@pytest.mark.parametrize("form", [lambda matrix: None, *FORMS])
@pytest.mark.parametrize("direct", ["never", "always"])
def test_the_transpose_takes_about_as_long(direct, form):
    matrix = skewed(SYSTEM, 0.02).matrix
    M = r3mg.preconditioner(matrix, POINTS, direct=direct)
    most = M.solve(B)[1].iterations + 2
    check(M.solve(B, operator=form(matrix), transpose=True), matrix.T, most)


def test_an_operators_exception_reaches_the_caller_and_leaves_all_usable():
    M, calls = r3mg.preconditioner(A, POINTS, direct="never"), []

    def multiply(x):
        calls.append(None)
        if len(calls) == 3:
            raise ZeroDivisionError("mine")
        return A @ x

    operator = LinearOperator(A.shape, multiply, dtype=float)
    with pytest.raises(ZeroDivisionError, match="mine"):
        M.solve(B, operator=operator)
    check(M.solve(B, operator=operator), A, 12)


@pytest.mark.parametrize(
    ("operator", "kind", "cure"),
    [
        (A[1:, 1:], ValueError, "like the preconditioner"),
        (aslinearoperator(A[1:, 1:]), ValueError, "give one of"),
        (aslinearoperator(A * np.nan), ValueError, "not finite"),
        (print, TypeError, "LinearOperator"),
    ],
)
def test_a_bad_operator_is_named(operator, kind, cure):
    with pytest.raises(kind, match=cure):
        r3mg.solve(A, B, operator=operator)
