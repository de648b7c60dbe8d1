"""The caller's matrix as it is now, whatever its format."""

import weakref

import numpy as np
from scipy import sparse

from . import _arrays, _core
from ._arrays import Matrix

ARRAYS = ("data", "indices", "indptr", "row", "col", "offsets")


class Source:
    """A CSR matrix of doubles is read in place, so changes to its entries show in the next solve.
    So that any other format does the same, its copy is made again once its arrays have changed."""

    def __init__(self, matrix: Matrix) -> None:
        converted = _arrays.csr(matrix)
        is_mutable = sparse.issparse(matrix) or isinstance(matrix, np.ndarray)
        self._original = weakref.ref(matrix) if is_mutable else lambda: None
        self._copy = converted, _checksums(matrix, converted) if is_mutable else None

    @property
    def latest(self) -> sparse.csr_array:
        """The matrix as it was last read."""
        return self._copy[0]

    def current(self) -> sparse.csr_array:
        original, (converted, known) = self._original(), self._copy
        if original is not None and (known is None or known != _checksums(original, converted)):
            converted = _arrays.csr(original)
            self._copy = converted, _checksums(original, converted)
        return converted


def _checksums(matrix: Matrix, converted: sparse.csr_array) -> list[int] | None:
    """None where converting again costs nothing, or is the only way to tell."""
    if not sparse.issparse(matrix):
        arrays = [np.asarray(matrix)]
    elif matrix.format in ("lil", "dok") or np.may_share_memory(matrix.data, converted.data):
        return None
    else:
        arrays = [getattr(matrix, name) for name in ARRAYS if hasattr(matrix, name)]
    return [_core.checksum(np.ravel(array, "K").view(np.uint8)) for array in arrays]
