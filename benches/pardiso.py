"""MKL's PARDISO, phase by phase. `pypardiso` finds it, but would repeat the analysis."""

import ctypes
from typing import Any

import numpy as np
import pypardiso
from scipy import sparse

from testbed.element import Array

DEFINITE, INDEFINITE, COMPLEX_SYMMETRIC = 2, -2, 6
ANALYSE, FACTORISE, SOLVE, RELEASE = 11, 22, 33, -1


class Pardiso:
    """A factor of a symmetric matrix. Its solves are refined only if a pivot was perturbed."""

    def __init__(self, matrix: Any, kind: int, threads: int = 1) -> None:
        self._library, self._kind = pypardiso.ps.libmkl, kind
        self._library.MKL_Set_Num_Threads(threads)
        self._handle, self._settings = np.zeros(64, np.int64), np.zeros(64, np.int32)
        # Our own settings: METIS, the size of a perturbed pivot, Bunch-Kaufman, and base 0.
        self._settings[[0, 1, 9, 20, 34]] = 1, 2, 8, 1, 1
        # Each diagonal entry must be stored, and each later matrix has the same places.
        places = matrix.copy()
        places.data = np.arange(1.0, matrix.nnz + 1)
        self._upper = sparse.triu(places + 0.25 * sparse.eye(matrix.shape[0]), format="csr")
        self._upper.sort_indices()
        self._places = self._upper.data.astype(np.int64) - 1
        self._take(matrix)
        self._call(ANALYSE)
        self._call(FACTORISE)

    def _take(self, matrix: Any) -> None:
        self._upper.data = np.where(self._places < 0, 0, matrix.data[self._places])

    def update(self, matrix: Any) -> None:
        self._take(matrix)
        self._call(FACTORISE)

    def solve(self, b: Array) -> Array:
        return self._call(SOLVE, np.asfortranarray(b, self._upper.dtype))

    def __del__(self) -> None:
        self._call(RELEASE)

    def _call(self, phase: int, b: Array | None = None) -> Array:
        b, upper = np.zeros(1) if b is None else b, self._upper
        x, error = np.empty_like(b), np.zeros(1, np.int32)
        first, loads = [1, 1, self._kind, phase, upper.shape[0]], b.size // len(b)
        arguments: list[Any] = [
            self._handle,
            *first,
            upper.data,
            upper.indptr,
            upper.indices,
            0,
            loads,
        ]
        arguments += [self._settings, 0, b, x, error]
        arrays = [np.array([own], np.int32) if isinstance(own, int) else own for own in arguments]
        self._library["pardiso"](*(ctypes.c_void_p(own.ctypes.data) for own in arrays))
        if error[0]:
            raise RuntimeError(f"PARDISO failed with error {error[0]}")
        return x


def factorise_and_solve(matrix: Any, b: Array, threads: int) -> Array:
    return Pardiso(matrix, DEFINITE, threads).solve(b)
