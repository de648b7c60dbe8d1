"""Setup and solve in one call."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _arrays
from ._arrays import Array, Callback, Matrix
from ._preconditioner import Preconditioner, request


def solve(
    A: Matrix,
    b: ArrayLike,
    points: ArrayLike | None = None,
    rtol: float = 1e-8,
    *,
    atol: float = 0.0,
    x0: ArrayLike | None = None,
    maxiter: int | None = None,
    callback: Callback | None = None,
    operator: Any = None,
    transpose: bool = False,
    **options: Any,
) -> tuple[Array, Any]:
    """Solves `A x = b`, for one load or for several as the columns of `b`.

    `points` and `options` are those of `preconditioner`, and the rest as in its `solve`.
    """
    shape = np.shape(b)
    if len(shape) == 2 and min(shape) > 1:
        options = {"expected_solves": shape[1], "recycle": 0} | options
    if "complex" in str(getattr(b, "dtype", "")) and _arrays.has_entries(A):
        A = _arrays.csr(A).astype(np.complex128, copy=False)
    how = request(rtol, atol, maxiter, transpose, callback)
    return Preconditioner(A, points, **options)._solve(b, x0, operator, how)
