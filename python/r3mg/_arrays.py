"""Whatever the caller has, as the arrays that the core reads. Nothing of theirs is changed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from . import _device

Array = NDArray[Any]
Matrix = Any
"""Anything that SciPy makes a sparse matrix of."""

Callback = Callable[[int, float], object]

MOST_COMPONENTS = 32


def _check_real(dtype: np.dtype[Any], name: str) -> None:
    if dtype.kind not in "biuf":
        raise TypeError(f"{name} has entries of type {dtype}: give real numbers")


def dense(values: Any) -> Array:
    """On the host."""
    if _device.is_tensor(values) and not hasattr(values, "toarray"):
        if _device.gpu_of(values) is not None or not hasattr(values, "__array__"):
            return _device.to_numpy(values)
    return np.asarray(values.toarray() if hasattr(values, "toarray") else values)


def reals(values: ArrayLike, name: str, order: str = "C") -> Array:
    array = dense(values)
    _check_real(array.dtype, name)
    keeps_order = order == "any" and array.flags.f_contiguous
    return np.require(array, np.float64, ["F" if keeps_order else "C", "A"])


def columns(values: ArrayLike, rows: int, name: str) -> Array:
    """One vector or several as columns, in the memory order that they have."""
    array = reals(values, name, "any")
    if array.ndim == 1 or array.shape == (1, rows):
        array = array.reshape(-1, 1)
    if array.ndim != 2 or len(array) != rows:
        each = "each column" if array.ndim == 2 and array.shape[1] > 1 else "column 0"
        raise ValueError(
            f"{name} has shape {np.shape(values)}: give {each} {rows} values, one for each row"
        )
    return array


def vector(values: ArrayLike, rows: int, name: str) -> Array:
    array = reals(values, name)
    if array.shape not in ((rows,), (rows, 1), (1, rows)):
        raise ValueError(f"{name} has shape {array.shape}: give {rows} values, one for each row")
    return array.reshape(rows)


def points(values: ArrayLike) -> Array:
    array = reals(values, "points")
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim == 2 and 1 <= len(array) <= 3 < array.shape[1]:
        array = np.ascontiguousarray(array.T)
    if array.ndim != 2 or not 1 <= array.shape[1] <= 3:
        raise ValueError(
            f"points has shape {array.shape}: give a row of 1, 2 or 3 coordinates for each point"
        )
    return array


def components(values: ArrayLike, rows: int) -> Array:
    array = vector(values, rows, "components")
    if not np.isin(array, np.arange(MOST_COMPONENTS)).all():
        raise ValueError(f"components are out of range: number them 0 to {MOST_COMPONENTS - 1}")
    return array.astype(np.uint8)


@dataclass(frozen=True)
class Unknowns:
    """What is known of the unknowns, as the core reads it."""

    points: Array | None
    components: Array | None
    near_null: Array | None
    block_size: int
    keep_points: bool
    null_space: Array | None = None
    owners: Array | None = None
    """The thread of each row, for the project's own studies of partitions."""


@dataclass(frozen=True)
class Request:
    """How to solve, as the core reads it."""

    rtol: float
    atol: float
    iterations: int
    transpose: bool
    callback: Callback | None


def has_entries(matrix: Matrix) -> bool:
    """NumPy would read any other object that can be indexed item by item."""
    dense = ("__array__", "__array_interface__", "__array_struct__")
    return bool(
        sparse.issparse(matrix)
        or isinstance(matrix, list | tuple | memoryview)
        or any(hasattr(matrix, name) for name in dense)
    )


def csr(matrix: Matrix) -> sparse.csr_array:
    if foreign := _device.Csr.of(matrix):
        matrix = foreign.to_scipy()
    if not has_entries(matrix) or np.ndim(matrix) != 2:
        raise TypeError(
            f"r3mg cannot read the entries of a {type(matrix).__name__}: give an assembled matrix, "
            "as one of SciPy's sparse arrays"
        )
    matrix = matrix if sparse.issparse(matrix) else np.asarray(matrix)
    _check_real(matrix.dtype, "the matrix")
    if matrix.shape != (matrix.shape[0],) * 2:
        raise ValueError(f"the matrix has shape {matrix.shape}: give a square one")
    if matrix.dtype != np.float64 and hasattr(matrix, "sum_duplicates"):
        # Repeated entries would overflow or round in a small type, and `astype` may sum first.
        matrix = matrix.copy()
        matrix.data = matrix.data.astype(np.float64)
    result = sparse.csr_array(matrix, dtype=np.float64)
    # The caller's own object may know this without a pass over its entries.
    if not (matrix if getattr(matrix, "format", "") == "csr" else result).has_canonical_format:
        result = result.copy()
        result.sum_duplicates()
    return result


def parts(matrix: sparse.csr_array) -> tuple[Array, Array, Array]:
    index = np.promote_types(matrix.indptr.dtype, matrix.indices.dtype)
    return (
        np.require(matrix.indptr, index, ["C", "A"]),
        np.require(matrix.indices[: matrix.nnz], index, ["C", "A"]),
        np.require(matrix.data[: matrix.nnz], np.float64, ["C", "A"]),
    )
