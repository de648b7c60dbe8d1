"""The caller's matrix as it is now, whatever its format."""

import weakref
from typing import Any

import numpy as np
from scipy import sparse

from . import _arrays, _core, _device
from ._arrays import Array, Matrix
from ._device import View

ARRAYS = ("data", "indices", "indptr", "row", "col", "offsets")


class OnHost:
    """A CSR matrix of doubles is read in place, so changes to its entries show in the next solve.
    So that any other format does the same, its copy is made again once its arrays have changed."""

    def __init__(self, matrix: Matrix) -> None:
        converted, self.is_foreign = _arrays.csr(matrix), _device.Csr.of(matrix) is not None
        is_mutable = sparse.issparse(matrix) or isinstance(matrix, np.ndarray)
        self._original = weakref.ref(matrix) if is_mutable else lambda: None
        self._copy = converted, _checksums(matrix, converted) if is_mutable else None

    @property
    def rows(self) -> int:
        return int(self._copy[0].shape[0])

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self._copy[0].dtype)

    def parts(self, as_last_read: bool = False) -> tuple[Array, Array, Array]:
        return _arrays.parts(self._copy[0] if as_last_read else self.current())

    def current(self) -> sparse.csr_array:
        original, (converted, known) = self._original(), self._copy
        if original is not None and (known is None or known != _checksums(original, converted)):
            converted = _arrays.csr(original)
            self._copy = converted, _checksums(original, converted)
        return converted


class InPlace:
    """Another library's matrix, which the device reads where it lies."""

    is_foreign, dtype = True, np.dtype(np.float64)

    def __init__(self, matrix: _device.Csr) -> None:
        self._matrix, self.rows = matrix, matrix.shape[0]

    def parts(self, as_last_read: bool = False) -> tuple[View, ...]:
        return self._matrix.views()

    def current(self) -> sparse.csr_array:
        return _arrays.csr(self._matrix.to_scipy())


Source = OnHost | InPlace


def source_of(matrix: Matrix, options: list[tuple[str, str]]) -> Source:
    """To the emulated device, another library's arrays on the host are as those on a GPU."""
    device, foreign = dict(options).get("device", "auto").lower(), _device.Csr.of(matrix)
    if device == "cuda":
        _device.load_nvrtc()
    if foreign and device != "cpu" and _device.view(foreign.values).kind != "c":
        if device == "emulated" or _device.gpu_of(foreign.values) is not None:
            return InPlace(foreign)
    return OnHost(matrix)


def _checksums(matrix: Matrix, converted: sparse.csr_array) -> list[int] | None:
    """None where converting again costs nothing, or is the only way to tell."""
    if not sparse.issparse(matrix):
        arrays = [np.asarray(matrix)]
    elif matrix.format in ("lil", "dok") or np.may_share_memory(matrix.data, converted.data):
        return None
    else:
        arrays = [getattr(matrix, name) for name in ARRAYS if hasattr(matrix, name)]
    return [_core.checksum(np.ravel(array, "K").view(np.uint8)) for array in arrays]
