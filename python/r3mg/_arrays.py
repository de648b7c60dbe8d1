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


Rectangle = tuple[Array, Array, Array, int]
"""The row starts, columns and values of a matrix that need not be square, and its width."""


def _check_kind(dtype: np.dtype[Any], name: str, may_be_complex: bool = False) -> None:
    if dtype.kind not in "biuf" + "c" * may_be_complex:
        raise TypeError(f"{name} has entries of type {dtype}: give real numbers")


def dense(values: Any) -> Array:
    """On the host."""
    if _device.is_tensor(values) and not hasattr(values, "toarray"):
        if _device.gpu_of(values) is not None or not hasattr(values, "__array__"):
            return _device.to_numpy(values)
    return np.asarray(values.toarray() if hasattr(values, "toarray") else values)


def numbers(values: ArrayLike, name: str, dtype: Any, order: str = "C") -> Array:
    array = dense(values)
    _check_kind(array.dtype, name, dtype == np.complex128)
    keeps_order = order == "any" and array.flags.f_contiguous
    return np.require(array, dtype, ["F" if keeps_order else "C", "A"])


def reals(values: ArrayLike, name: str) -> Array:
    return numbers(values, name, np.float64)


def as_pairs(columns: Array) -> Array:
    """Complex columns as real ones of twice the rows, in place if each is in one piece."""
    if columns.dtype.kind != "c":
        return columns
    return np.ascontiguousarray(columns.T).view(np.float64).T


def empty_like(columns: Array) -> Array:
    """In the order that `as_pairs` gives."""
    is_by_columns = columns.flags.f_contiguous or columns.dtype.kind == "c"
    return np.empty(columns.shape, columns.dtype, "F" if is_by_columns else "C")


def columns(values: ArrayLike, rows: int, name: str, dtype: Any = np.float64) -> Array:
    """One vector or several as columns, in the memory order that they have."""
    array = numbers(values, name, dtype, "any")
    if array.ndim == 1 or array.shape == (1, rows):
        array = array.reshape(-1, 1)
    if array.ndim != 2 or len(array) != rows:
        each = "each column" if array.ndim == 2 and array.shape[1] > 1 else "column 0"
        raise ValueError(
            f"{name} has shape {np.shape(values)}: give {each} {rows} values, one for each row"
        )
    return array


def vector(values: ArrayLike, rows: int, name: str, dtype: Any = np.float64) -> Array:
    array = numbers(values, name, dtype)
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
    schur: tuple[Array, Array, Array] | None = None
    gradient: Rectangle | None = None
    interpolation: tuple[Rectangle, ...] = ()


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


def csr(matrix: Matrix, is_square: bool = True) -> sparse.csr_array:
    if foreign := _device.Csr.of(matrix):
        matrix = foreign.to_scipy()
    if not has_entries(matrix) or np.ndim(matrix) != 2:
        raise TypeError(
            f"r3mg cannot read the entries of a {type(matrix).__name__}: give an assembled matrix, "
            "as one of SciPy's sparse arrays"
        )
    matrix = matrix if sparse.issparse(matrix) else np.asarray(matrix)
    _check_kind(matrix.dtype, "the matrix", may_be_complex=is_square)
    dtype = np.complex128 if matrix.dtype.kind == "c" else np.float64
    if is_square and matrix.shape != (matrix.shape[0],) * 2:
        raise ValueError(f"the matrix has shape {matrix.shape}: give a square one")
    if matrix.dtype != dtype and hasattr(matrix, "sum_duplicates"):
        # Repeated entries would overflow or round in a small type, and `astype` may sum first.
        matrix = matrix.copy()
        matrix.data = matrix.data.astype(dtype)
    result = sparse.csr_array(matrix, dtype=dtype)
    # The caller's own object may know this without a pass over its entries.
    if not (matrix if getattr(matrix, "format", "") == "csr" else result).has_canonical_format:
        result = result.copy()
        result.sum_duplicates()
    return result


def parts(matrix: sparse.csr_array, index: Any = None) -> tuple[Array, Array, Array]:
    values = np.require(matrix.data[: matrix.nnz], None, ["C", "A"])
    if values.dtype.kind == "c":
        index, values = np.int64, values.view(np.float64).reshape(-1, 2)
    index = index or np.promote_types(matrix.indptr.dtype, matrix.indices.dtype)
    return (
        np.require(matrix.indptr, index, ["C", "A"]),
        np.require(matrix.indices[: matrix.nnz], index, ["C", "A"]),
        values,
    )


def rectangle(matrix: Matrix) -> Rectangle:
    own = csr(matrix, is_square=False)
    return *parts(own, np.int64), own.shape[1]


def rectangles(matrices: Any) -> tuple[Rectangle, ...]:
    """Of one matrix, a list of them, or None."""
    several = matrices if isinstance(matrices, list | tuple) else [matrices]
    return tuple(rectangle(own) for own in several if own is not None)
