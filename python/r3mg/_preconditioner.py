"""The hierarchy as a SciPy operator, and as a solver."""

import time
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from . import _arrays, _core
from ._arrays import Array, Matrix, Unknowns
from ._report import Report, Reports

Callback = Callable[[int, float], object]
MOST_ITERATIONS = 1000


class Preconditioner(LinearOperator):  # type: ignore[misc]
    """One multigrid cycle, made by `preconditioner`. Printing it tells what was chosen, and why.

    Several threads may use it at once. A copy or a pickle sets up again at its first use.
    """

    def __init__(
        self,
        A: Matrix,
        points: ArrayLike | None = None,
        near_null: ArrayLike | None = None,
        *,
        components: ArrayLike | None = None,
        block_size: int | None = None,
        keep_points: bool = False,
        **options: str | float | None,
    ) -> None:
        start, matrix = time.perf_counter(), _arrays.csr(A)
        rows = matrix.shape[0]
        if block_size is None:
            height, width = getattr(A, "blocksize", (1, 1))
            is_usable = points is None and height == width <= _arrays.MOST_COMPONENTS
            block_size = height if is_usable else 1
        elif block_size < 1:
            raise ValueError(f"block_size cannot be {block_size}: give the number of components")
        unknowns = Unknowns(
            None if points is None else _arrays.points(points),
            None if components is None else _arrays.components(components, rows),
            None if near_null is None else _arrays.columns(near_null, rows, "near_null"),
            block_size,
            keep_points,
        )
        given = [(name, str(value)) for name, value in options.items() if value is not None]
        self.__setstate__((matrix, unknowns, given))
        self._hierarchy  # noqa: B018  (sets it up now)
        self._setup_seconds = time.perf_counter() - start

    def __getstate__(self) -> tuple[Matrix, Unknowns, list[tuple[str, str]]]:
        return self._matrix, self._unknowns, self._options

    def __setstate__(self, state: tuple[Matrix, Unknowns, list[tuple[str, str]]]) -> None:
        self._matrix, self._unknowns, self._options = state
        self._setup_seconds = 0.0
        super().__init__(np.float64, self._matrix.shape)

    @cached_property
    def _hierarchy(self) -> _core.Hierarchy:
        return _core.Hierarchy(_arrays.parts(self._matrix), self._unknowns, self._options)

    def update(self, A: Matrix) -> None:
        """Takes a new matrix for the same unknowns, and keeps the agglomerates while they serve."""
        start, matrix = time.perf_counter(), _arrays.csr(A)
        self._hierarchy.update(_arrays.parts(matrix))
        self._matrix, self._setup_seconds = matrix, time.perf_counter() - start

    @property
    def levels(self) -> int:
        """The number of levels, counting the finest."""
        return self._hierarchy.levels()

    def solve(
        self,
        b: ArrayLike,
        rtol: float = 1e-8,
        atol: float = 0.0,
        x0: ArrayLike | None = None,
        maxiter: int | None = None,
        callback: Callback | None = None,
    ) -> tuple[Array, Any]:
        """Solves `A x = b` by conjugate gradients, or by flexible GMRES if `A` is unsymmetric.

        One load gives a vector and a `Report`. Several, as the columns of `b`, give as many columns
        and `Reports`. Each stops once its true residual is below `atol` or `rtol` times its norm.
        Before each iteration, `callback` is given the number done so far and their residual. A load
        that falls short gives a `RuntimeWarning`, and its report says why.
        """
        return self._solve(b, (rtol, atol, maxiter), x0, callback)

    def _solve(
        self,
        b: ArrayLike,
        limits: tuple[float, float, int | None],
        x0: ArrayLike | None,
        callback: Callback | None,
    ) -> tuple[Array, Any]:
        start, (rtol, atol, maxiter) = time.perf_counter(), limits
        loads = _arrays.columns(b, self.shape[0], "the right-hand side")
        x = np.zeros(loads.shape, order="F" if loads.flags.f_contiguous else "C")
        if x0 is not None:
            guess = _arrays.columns(x0, self.shape[0], "x0")
            if guess.shape[1] not in (1, x.shape[1]):
                raise ValueError(f"x0 has {guess.shape[1]} columns: give one, or {x.shape[1]}")
            x[:] = guess
        most = MOST_ITERATIONS if maxiter is None else int(min(max(maxiter, 0), 2**62))
        outcomes = self._hierarchy.solve(
            _arrays.parts(self._matrix), loads, x, (rtol, atol, most), callback
        )
        seconds = self._setup_seconds, time.perf_counter() - start
        reports = Reports(
            Report(converged, len(history) - 1, residual, *seconds, history, self, failure)
            for converged, residual, history, failure in outcomes
        )
        for column, report in enumerate(reports):
            if not report.converged:
                where = f" in column {column}" if len(reports) > 1 else ""
                warnings.warn(
                    f"r3mg stopped at a residual of {report.residual:.1e}{where}, "
                    f"short of rtol = {rtol:g}: {report.failure}",
                    RuntimeWarning,
                    stacklevel=3,
                )
                break
        return (x[:, 0], reports[0]) if len(reports) == 1 else (x, reports)

    def _cycle(self, b: ArrayLike, transposed: bool, axis: int) -> Array:
        """On the vectors along `axis`, in any number of further dimensions."""
        array = np.asarray(b.toarray() if hasattr(b, "toarray") else b)
        if array.dtype.kind == "c":
            real, imaginary = self._cycle(np.stack([array.real, array.imag]), transposed, axis)
            return real + 1j * imaginary  # type: ignore[no-any-return]
        array = np.moveaxis(array, axis, 0)
        loads = _arrays.columns(array.reshape(len(array), -1), self.shape[0], "the vector")
        x = np.empty_like(loads)
        self._hierarchy.apply(loads, x, transposed)
        return np.moveaxis(x.reshape(array.shape), 0, axis)

    def _vector_axis(self, b: ArrayLike) -> int:
        """SciPy passes a vector, a column, or a batch of vectors along the last axis."""
        return -2 if np.shape(b) == (self.shape[0], 1) else -1

    def _matvec(self, b: ArrayLike) -> Array:
        return self._cycle(b, False, self._vector_axis(b))

    def _rmatvec(self, b: ArrayLike) -> Array:
        return self._cycle(b, True, self._vector_axis(b))

    def _matmat(self, b: ArrayLike) -> Array:
        return self._cycle(b, False, -2)

    def _rmatmat(self, b: ArrayLike) -> Array:
        return self._cycle(b, True, -2)

    def __repr__(self) -> str:
        return self._hierarchy.table()


def preconditioner(
    A: Matrix, points: ArrayLike | None = None, near_null: ArrayLike | None = None, **options: Any
) -> Preconditioner:
    """An approximate inverse of the definite matrix `A`, to solve with or for `M=` in SciPy.

    `points` has a row of coordinates for each row of `A`, or for each block of rows. They are
    optional, and make it faster. `near_null` has vectors of little energy as its columns. A vector
    problem may also give `components`, a number for each row, or the `block_size` of interleaved
    ones. The other options are PETSc's `-pc_r3mg_` ones, as in `cycle_type="v"`.
    """
    return Preconditioner(A, points, near_null, **options)
