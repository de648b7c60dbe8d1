"""Matrices and arrays from files, whose kind is told by their first bytes."""

import bz2
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Container, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.io import mminfo, mmread

from . import _arrays
from ._arrays import Array, Matrix
from ._tables import decode, read_table

PETSC_MATRIX, PETSC_VECTOR = 1211216, 1211214
MOST_ROWS = 2**31 - 1


@contextmanager
def _opened(path: Path) -> Iterator[bytes]:
    """A file's bytes, unpacked. Any fault in them becomes a `ValueError` with its name."""
    try:
        data = path.read_bytes()
        if data.startswith(b"\x1f\x8b"):
            data = gzip.decompress(data)
        elif data.startswith(b"BZh"):
            data = bz2.decompress(data)
        yield data
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror or error}") from error
    except (EOFError, KeyError, IndexError, OverflowError, zlib.error, zipfile.BadZipFile) as error:
        raise ValueError(f"{path}: the file is damaged ({error}): write it again") from error
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from error


def read_matrix(path: Path) -> Matrix:
    with _opened(path) as data:
        if data.startswith(b"PK"):
            matrix = sparse.load_npz(io.BytesIO(data))
        elif index := _petsc_index(data, PETSC_MATRIX):
            matrix = _petsc_matrix(data, index)
        elif _is_matrix_market(data):
            matrix = _matrix_market(data)
        else:
            raise ValueError("give a Matrix Market file, SciPy's .npz, or a PETSc binary matrix")
        if sparse.issparse(matrix) and matrix.shape[0] > matrix.nnz:
            raise ValueError(
                f"{matrix.shape[0]} rows cannot have only {matrix.nnz} entries: check the header"
            )
        if hasattr(matrix, "check_format"):
            matrix.check_format()
        return matrix if hasattr(matrix, "blocksize") else _arrays.csr(matrix)


def read_vector(path: Path, rows: int) -> Array:
    with _opened(path) as data:
        return _arrays.vector(_array(data, [1], rows), rows, "the right-hand side")


def read_points(path: Path, rows: int, dimension: int | None) -> Array:
    with _opened(path) as data:
        array = _array(data, [1, dimension] if dimension else [1, 2, 3], rows)
        if array.ndim == 2 and array.shape[1] > 3 >= len(array):
            array = array.T
        if array.ndim == 1 or array.shape[1:] == (1,):
            # A PETSc vector as long as the matrix may hold points in space, one for each block.
            is_open = _petsc_index(data, PETSC_VECTOR) and array.size == rows
            dimension = dimension or (0 if is_open else max(1, array.size // rows))
            if not 1 <= dimension <= 3 or array.size % dimension:
                raise ValueError(
                    f"{array.size} numbers for {rows} rows do not tell the dimension: give --dim"
                )
            array = array.reshape(-1, dimension)
        if len(array) == 0 or rows % len(array):
            raise ValueError(
                f"there are {len(array)} points for {rows} rows: give one for each row, or for "
                "each block of rows"
            )
        return _arrays.points(array)


def _array(data: bytes, widths: Container[int], rows: int) -> Array:
    if data.startswith(b"\x93NUMPY"):
        return _arrays.reals(_npy(data), "the file")
    if index := _petsc_index(data, PETSC_VECTOR):
        return _take(data, 2 * index.itemsize, ">f8", int(_take(data, 0, index, 2)[1]))
    if _is_matrix_market(data):
        return _arrays.reals(_matrix_market(data, dense=True), "the file")
    if b"\0\0" in data[:1000] or data.startswith(b"PK\x03\x04"):
        raise ValueError("give text, CSV, .npy, Matrix Market, or a PETSc binary vector")
    return read_table(data, widths, rows)


def _check_size(claimed: int, room: int) -> None:
    if not 0 <= claimed <= room:
        raise ValueError(
            f"the header claims {claimed} entries, and the file has room for {room}: check the "
            "header, and that the file is whole"
        )


def _take(data: bytes, offset: int, dtype: np.typing.DTypeLike, count: int) -> Array:
    kind = np.dtype(dtype)
    _check_size(count, (len(data) - offset) // kind.itemsize)
    return np.frombuffer(data, kind, count, offset).astype(kind.newbyteorder("="))


def _npy(data: bytes) -> Array:
    file, formats = io.BytesIO(data), np.lib.format
    if formats.read_magic(file) == (1, 0):
        shape, _, dtype = formats.read_array_header_1_0(file)
    else:
        shape, _, dtype = formats.read_array_header_2_0(file)
    _check_size(int(np.prod(shape, dtype=object)), len(data) // max(1, dtype.itemsize))
    array: Array = np.load(io.BytesIO(data))
    return array


def _petsc_index(data: bytes, kind: int) -> np.dtype[np.generic] | None:
    """The type of the integers, if this is a PETSc file of that kind."""
    sizes = (size for size in (4, 8) if data.startswith(kind.to_bytes(size, "big")))
    return next((np.dtype(f">i{size}") for size in sizes), None)


def _petsc_matrix(data: bytes, index: np.dtype[np.generic]) -> Matrix:
    _, rows, columns, entries = map(int, _take(data, 0, index, 4))
    size = index.itemsize
    lengths = _take(data, 4 * size, index, rows)
    indices = _take(data, (4 + rows) * size, index, entries)
    values = _take(data, (4 + rows + entries) * size, ">f8", entries)
    rest = data[(4 + rows + entries) * size + 8 * entries :]
    if rest and not any(_petsc_index(rest, kind) for kind in (PETSC_MATRIX, PETSC_VECTOR)):
        raise ValueError(
            "this is longer than a real matrix: write it from a PETSc with real scalars"
        )
    starts = np.concatenate([[0], np.cumsum(lengths)])
    return sparse.csr_matrix((values, indices, starts), (rows, columns))


def _is_matrix_market(data: bytes) -> bool:
    return decode(data[:200]).lstrip().lower().startswith("%%matrixmarket")


def _matrix_market(data: bytes, dense: bool = False) -> Matrix:
    if not data.isascii() or b"\r" in data:
        data = re.sub("\r\n?", "\n", decode(data)).encode("ascii", "replace")
    head = re.match(rb"\s*(%.*\n)(?:\s*%.*\n)*", data + b"\n"[: not data.endswith(b"\n")])
    if not head:
        raise ValueError("there is nothing after the banner: check that the file is whole")
    banner, body = b"%%MatrixMarket" + head[1][14:].lower(), data[head.end() :]
    # SciPy would read `1,5` or `1.0D+03` only as far as it makes sense to C.
    if odd := body.translate(None, b"0123456789+-.eEdD \t\n"):
        line = data.count(b"\n", 0, head.end() + body.index(odd[:1])) + 1
        raise ValueError(
            f"line {line} has {chr(odd[0])!r}: give finite numbers, with decimal points"
        )
    body = body.translate(bytes.maketrans(b"Dd", b"ee")).strip()
    clean = b"".join([banner, re.sub(rb"\n\s*\n", b"\n", body), b"\n"])
    rows, columns, entries, layout, field, symmetry = mminfo(io.BytesIO(clean))
    if field not in ("real", "double", "integer"):
        raise ValueError(f"this is a {field} matrix: give one with real values")
    if max(rows, columns) > MOST_ROWS or (dense and min(rows, columns) > 3):
        raise ValueError(f"the size cannot be {rows} by {columns}: check the header")
    stored = entries if layout == "coordinate" or symmetry == "general" else rows * (rows + 1) // 2
    lines = clean.count(b"\n") - 2
    _check_size(stored, lines)
    if stored < lines:
        raise ValueError(f"the header claims {stored} entries, and there are {lines}: correct it")
    return mmread(io.BytesIO(clean))
