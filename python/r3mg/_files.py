"""Matrices and arrays from files, whose kind is told by their first bytes."""

import bz2
import gzip
import io
import re
import tarfile
import zipfile
import zlib
from collections.abc import Container, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import sparse

from . import _arrays
from ._arrays import Array, Matrix
from ._matrix_market import is_matrix_market, read_matrix_market
from ._petsc_binary import is_petsc, mirrored, read_objects
from ._tables import TooWide, check_size, read_table

MOST_COLUMNS = 10_000


@dataclass(frozen=True)
class Stored:
    """A matrix, and whatever its file has besides."""

    matrix: Matrix
    loads: Array | None = None
    points: Array | None = None
    block_size: int | None = None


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
    except (
        EOFError,
        KeyError,
        IndexError,
        OverflowError,
        zlib.error,
        zipfile.BadZipFile,
        tarfile.TarError,
    ) as error:
        raise ValueError(f"{path}: the file is damaged ({error}): write it again") from error
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from error


def read_system(path: Path) -> Stored:
    with _opened(path) as data:
        if data.startswith(b"PK"):
            stored = Stored(sparse.load_npz(io.BytesIO(data)))
        elif is_petsc(data):
            stored = _petsc_system(data, path)
        elif is_matrix_market(data):
            stored = Stored(read_matrix_market(data))
        elif data[257:262] == b"ustar":
            stored = _archive(data)
        else:
            raise ValueError(
                "give a Matrix Market file, an archive of one, SciPy's .npz, or a PETSc binary"
            )
        matrix = stored.matrix
        _check(matrix)
        return (
            stored if hasattr(matrix, "blocksize") else replace(stored, matrix=_arrays.csr(matrix))
        )


def _petsc_system(data: bytes, path: Path) -> Stored:
    """The first matrix, and the first vector after it."""
    objects = list(read_objects(data))
    at = next((at for at, found in enumerate(objects) if found.ndim == 2), None)
    if at is None:
        raise ValueError("this has vectors only: give a file with a matrix")
    loads = (found for found in objects[at:] if found.shape == objects[at].shape[:1])
    info = Path(re.sub(r"\.(gz|bz2)$", "", str(path)) + ".info")
    size = re.search(r"-matload_block_size\s+(\d+)", info.read_text()) if info.is_file() else None
    block_size = int(size[1]) if size else None
    return Stored(mirrored(objects[at]), next(loads, None), block_size=block_size)


def _archive(data: bytes) -> Stored:
    """As SuiteSparse packs them: `name.mtx`, and perhaps `name_b.mtx` and `name_coord.mtx`."""
    with tarfile.open(fileobj=io.BytesIO(data)) as archive:
        members = {
            Path(each.name).stem: each
            for each in archive
            if each.isfile() and re.fullmatch(r"[^.].*\.mtx", Path(each.name).name)
        }
        name = min(members, key=len, default="")
        if not name or not all(other.startswith(name) for other in members):
            raise ValueError(
                f"the archive has {len(members)} Matrix Market files: unpack it, and give one"
            )

        def read(suffix: str, most_entries: int | None = None) -> Matrix:
            file = archive.extractfile(members[name + suffix]) if name + suffix in members else None
            try:
                return read_matrix_market(file.read(), most_entries) if file else None
            except ValueError as error:
                raise ValueError(f"{name}{suffix}.mtx: {error}") from error

        matrix = read("")
        return Stored(
            matrix, *(read(suffix, MOST_COLUMNS * matrix.shape[0]) for suffix in ("_b", "_coord"))
        )


def read_transfer(path: Path) -> Matrix:
    """A matrix from nodes to edges."""
    with _opened(path) as data:
        if data.startswith(b"PK"):
            matrix = sparse.load_npz(io.BytesIO(data))
        elif is_petsc(data):
            matrix = next(read_objects(data))
        elif is_matrix_market(data):
            matrix = read_matrix_market(data)
        else:
            raise ValueError("give a Matrix Market file, SciPy's .npz, or a PETSc binary")
        _check(matrix, sparsest=100)
        return _arrays.csr(matrix, is_square=False)


def _check(matrix: Matrix, sparsest: int = 1) -> None:
    """It must have an entry for every so many rows."""
    if sparse.issparse(matrix) and matrix.shape[0] > sparsest * matrix.nnz:
        raise ValueError(
            f"{matrix.shape[0]} rows cannot have only {matrix.nnz} entries: check the header"
        )
    if hasattr(matrix, "check_format"):
        matrix.check_format()


def read_columns(path: Path, rows: int, name: str, may_be_complex: bool = False) -> Array:
    """One vector or several. A table that can be read as one is."""
    with _opened(path) as data:
        try:
            array = _array(data, [1], rows)
        except TooWide:
            array = _array(data, range(2, MOST_COLUMNS), rows)
        is_transposed = array.ndim == 2 and len(array) != rows == array.shape[1]
        dtype = array.dtype if may_be_complex else np.float64
        return _arrays.columns(array.T if is_transposed else array, rows, name, dtype)


def read_points(path: Path, rows: int, dimension: int | None) -> Array:
    with _opened(path) as data:
        array = _array(data, [1, dimension] if dimension else [1, 2, 3], rows)
        if array.ndim == 2 and array.shape[1] > 3 >= len(array):
            array = array.T
        if array.ndim == 1 or array.shape[1:] == (1,):
            # A PETSc vector as long as the matrix may hold points in space, one for each block.
            is_open = is_petsc(data) and array.size == rows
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
        return _numbers(_npy(data))
    if is_petsc(data):
        arrays = [found for found in read_objects(data) if not sparse.issparse(found)]
        if not arrays:
            raise ValueError("this has a sparse matrix only: give a file with a vector")
        return _numbers(arrays[0])
    if is_matrix_market(data):
        return _numbers(read_matrix_market(data, MOST_COLUMNS * rows))
    if b"\0\0" in data[:1000] or data.startswith(b"PK\x03\x04"):
        raise ValueError("give text, CSV, .npy, Matrix Market, or a PETSc binary vector")
    return read_table(data, widths, rows)


def _numbers(values: Matrix) -> Array:
    return _arrays.numbers(
        values, "the file", np.complex128 if np.iscomplexobj(values) else np.float64
    )


def _npy(data: bytes) -> Array:
    file, formats = io.BytesIO(data), np.lib.format
    if formats.read_magic(file) == (1, 0):
        shape, _, dtype = formats.read_array_header_1_0(file)
    else:
        shape, _, dtype = formats.read_array_header_2_0(file)
    check_size(int(np.prod(shape, dtype=object)), len(data) // max(1, dtype.itemsize))
    array: Array = np.load(io.BytesIO(data))
    return array
