"""The hierarchy as a SciPy operator."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from . import _arrays, _core
from ._arrays import Array, Matrix


class Preconditioner(LinearOperator):  # type: ignore[misc]
    """One multigrid cycle, made by `preconditioner`. Printing it gives its table of levels."""

    def __init__(
        self,
        A: Matrix,
        points: ArrayLike | None = None,
        *,
        components: ArrayLike | None = None,
        block_size: int | None = None,
        keep_points: bool = False,
        **options: str | float | None,
    ) -> None:
        matrix = _arrays.csr(A)
        if block_size is None:
            height, width = getattr(A, "blocksize", (1, 1))
            is_usable = points is None and height == width <= _arrays.MOST_COMPONENTS
            block_size = height if is_usable else 1
        elif block_size < 1:
            raise ValueError(f"block_size cannot be {block_size}: give the number of components")
        self._hierarchy = _core.Hierarchy(
            _arrays.parts(matrix),
            None if points is None else _arrays.points(points),
            None if components is None else _arrays.components(components, matrix.shape[0]),
            block_size,
            keep_points,
            [(name, str(value)) for name, value in options.items() if value is not None],
        )
        super().__init__(np.float64, matrix.shape)

    def update(self, A: Matrix) -> None:
        """Takes a new matrix for the same unknowns, and keeps the agglomerates while they fit."""
        self._hierarchy.update(_arrays.parts(_arrays.csr(A)))

    @property
    def levels(self) -> int:
        """The number of levels, counting the finest."""
        return self._hierarchy.levels()

    def _cycle(self, b: ArrayLike, transposed: bool) -> Array:
        x = np.empty(self.shape[0])
        self._hierarchy.apply(_arrays.vector(b, len(x), "the vector"), x, transposed)
        return x

    def _matvec(self, b: ArrayLike) -> Array:
        return self._cycle(b, False)

    def _rmatvec(self, b: ArrayLike) -> Array:
        return self._cycle(b, True)

    def __repr__(self) -> str:
        return self._hierarchy.table()


def preconditioner(A: Matrix, points: ArrayLike | None = None, **options: Any) -> Preconditioner:
    """An approximate inverse of the definite matrix `A`, for `M=` in SciPy's Krylov methods.

    `points` has a row of coordinates for each row of `A`, or for each block of rows. They are
    optional, and make it faster. A vector problem may also give `components`, a number for each
    row, or the `block_size` of interleaved ones. The other options are PETSc's `-pc_r3mg_` ones,
    as in `cycle_type="v"`.
    """
    return Preconditioner(A, points, **options)
