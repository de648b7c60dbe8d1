"""A whole solve, judged by its true residual."""

import inspect
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import norm
from scipy.sparse.linalg import bicgstab

from . import _arrays
from ._arrays import Array, Matrix
from ._preconditioner import Preconditioner

Callback = Callable[[int, float], object]


@dataclass(frozen=True)
class Report:
    """How a solve went. Residuals are Euclidean norms, relative to the right-hand side's."""

    converged: bool
    """Whether the true residual is within the tolerance."""
    iterations: int
    residual: float
    """The true residual of the solution."""
    setup_seconds: float
    solve_seconds: float
    history: list[float] = field(repr=False)
    """The method's own residual, at the start and after each iteration."""
    preconditioner: Preconditioner = field(repr=False)

    def __str__(self) -> str:
        return (
            f"{'converged' if self.converged else 'did not converge'} in {self.iterations} "
            f"iterations, true relative residual {self.residual:.2e}\n"
            f"setup {self.setup_seconds:.3f} s, solve {self.solve_seconds:.3f} s"
        )


def solve(
    A: Matrix,
    b: ArrayLike,
    points: ArrayLike | None = None,
    rtol: float = 1e-8,
    *,
    x0: ArrayLike | None = None,
    maxiter: int = 1000,
    callback: Callback | None = None,
    **options: Any,
) -> tuple[Array, Report]:
    """Solves `A x = b` by conjugate gradients, or by BiCGStab if `A` is unsymmetric.

    `points` and `options` are those of `preconditioner`. Before each iteration, `callback` is
    given the number done so far and their residual. A solve that falls short of `rtol` gives a
    `RuntimeWarning`, and its report says so.
    """
    start, matrix = time.perf_counter(), _arrays.csr(A)
    rows = matrix.shape[0]
    rhs = _arrays.vector(b, rows, "the right-hand side")
    x = np.zeros(rows) if x0 is None else _arrays.vector(x0, rows, "x0").copy()
    inverse = Preconditioner(A if hasattr(A, "blocksize") else matrix, points, **options)
    middle, symmetric = time.perf_counter(), _is_symmetric(matrix)

    def proceed(iterations: int, residual: float) -> bool:
        if callback:
            callback(iterations, residual)
        return iterations < maxiter

    # For an unsymmetric matrix, this only checks the input and forms the first residual.
    residual, history = inverse._hierarchy.conjugate_gradient(
        _arrays.parts(matrix), rhs, x, rtol, proceed if symmetric else lambda *_: False
    )
    if not symmetric and residual > rtol and proceed(0, residual):
        x = _bicgstab(matrix, rhs, x, inverse, rtol, maxiter, history, proceed)
        residual = float(norm(rhs - matrix @ x, check_finite=False) / norm(rhs))
    seconds = middle - start, time.perf_counter() - middle
    report = Report(residual <= rtol, len(history) - 1, residual, *seconds, history, inverse)
    if not report.converged:
        warnings.warn(
            f"r3mg stopped at a residual of {residual:.1e}, above rtol = {rtol:g}: check that the "
            "matrix is definite, or else raise rtol or maxiter",
            RuntimeWarning,
            stacklevel=2,
        )
    return x, report


def _is_symmetric(matrix: sparse.csr_matrix) -> bool:
    """To single precision, on a random vector, with rows and columns scaled to a unit diagonal."""
    roots = np.sqrt(abs(matrix.diagonal()))
    roots[roots == 0] = 1
    probe = np.random.default_rng(0).random(len(roots)) / roots
    return bool(np.all(abs(matrix @ probe - matrix.T @ probe) <= 1e-5 * roots))


def _bicgstab(
    matrix: sparse.csr_matrix,
    b: Array,
    x: Array,
    inverse: Preconditioner,
    rtol: float,
    maxiter: int,
    history: list[float],
    proceed: Callback,
) -> Array:
    size = norm(b)

    def record(scaled: Array) -> None:
        history.append(float(norm(b / size - matrix @ scaled, check_finite=False)))
        proceed(len(history) - 1, history[-1])

    # SciPy 1.12 renamed the tolerance. Half of it leaves room for the method's drift.
    name = "rtol" if "rtol" in inspect.signature(bicgstab).parameters else "tol"
    limits = {name: rtol / 2, "atol": 0, "maxiter": maxiter}
    solution: Array = bicgstab(matrix, b / size, x / size, M=inverse, callback=record, **limits)[0]
    return solution * float(size)
