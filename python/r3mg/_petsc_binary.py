"""PETSc's binary files, which hold matrices and vectors one after another."""

import warnings
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ._arrays import MOST_COMPONENTS, Array, Matrix
from ._tables import check_size

MATRIX, VECTOR = 1211216, 1211214
# PETSc's other classes, such as index sets, have numbers near those.
CLASSES = range(1211211, 1211230)


def _header(data: bytes, offset: int) -> tuple[int, int] | None:
    """The class of the object at `offset`, and the size of its integers."""
    found = ((int.from_bytes(data[offset : offset + size], "big"), size) for size in (4, 8))
    return next((header for header in found if header[0] in CLASSES), None)


def is_petsc(data: bytes) -> bool:
    return (_header(data, 0) or [0])[0] in (MATRIX, VECTOR)


def read_objects(data: bytes) -> Iterator[Matrix | Array]:
    """The matrices and vectors, up to the first object of another class."""
    offset = 0

    def take(dtype: str, count: int) -> Array:
        nonlocal offset
        kind = np.dtype(dtype)
        check_size(count, (len(data) - offset) // kind.itemsize)
        start, offset = offset, offset + count * kind.itemsize
        return np.frombuffer(data, kind, count, start).astype(kind.newbyteorder("="))

    while (header := _header(data, offset)) and header[0] in (MATRIX, VECTOR):
        index = f">i{header[1]}"
        if header[0] == VECTOR:
            found = take(">f8", int(take(index, 2)[1]))
        else:
            _, rows, columns, entries = map(int, take(index, 4))
            if entries == -1:
                found = take(">f8", rows * columns).reshape(rows, columns)
            else:
                starts = np.concatenate([[0], np.cumsum(take(index, rows))])
                indices = take(index, entries)
                found = sparse.csr_array((take(">f8", entries), indices, starts), (rows, columns))
        if offset < len(data) and not _header(data, offset):
            kind = "vector" if header[0] == VECTOR else "matrix"
            raise ValueError(
                f"this is longer than a real {kind}: write it from a PETSc with real scalars"
            )
        yield found


def mirrored(matrix: Matrix) -> Matrix:
    """The symmetric matrix, if this is what PETSc writes of an SBAIJ one: the blocks on the
    diagonal, and those above it. The file has no other sign of its type."""
    if not sparse.issparse(matrix) or matrix.shape[0] != matrix.shape[1]:
        return matrix
    matrix.check_format()
    rows, entries = matrix.shape[0], matrix.tocoo()
    lower = sparse.tril(entries, -1)
    sizes = (size for size in range(1, MOST_COMPONENTS + 1) if rows % size == 0)
    size = next((size for size in sizes if (lower.row // size == lower.col // size).all()), 0)
    if not size or not (entries.row // size < entries.col // size).any():
        return matrix
    whole = sparse.csr_array(sparse.triu(entries) + sparse.triu(entries, 1).T)
    if lower.nnz and not np.allclose(whole[lower.row, lower.col], lower.data, 1e-12, 0):
        return matrix
    warnings.warn(
        "the file has the upper triangle only, as that of an SBAIJ matrix has, so it is mirrored",
        stacklevel=1,
    )
    return whole
