"""The arrays of CuPy, PyTorch, JAX and any other library that has DLPack, read in place."""

import ctypes
import math
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from . import _core

Tensor = Any
"""Another library's array."""

# DLPack's numbers for kinds of memory, and for kinds of number.
CPU, CUDA, PINNED, MANAGED = 1, 2, 3, 13
KINDS = {0: "i", 1: "u", 2: "f", 5: "c", 6: "b"}


class _DLTensor(ctypes.Structure):
    _fields_ = [
        ("data", ctypes.c_void_p),
        ("device", ctypes.c_int32 * 2),
        ("ndim", ctypes.c_int32),
        ("code", ctypes.c_uint8),
        ("bits", ctypes.c_uint8),
        ("lanes", ctypes.c_uint16),
        ("shape", ctypes.POINTER(ctypes.c_int64)),
        ("strides", ctypes.POINTER(ctypes.c_int64)),
        ("offset", ctypes.c_uint64),
    ]


_open_capsule = ctypes.PYFUNCTYPE(ctypes.POINTER(_DLTensor), ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@dataclass(frozen=True)
class View:
    """An array whose items lie together. Its capsule keeps the memory alive."""

    capsule: object
    address: int
    shape: tuple[int, ...]
    kind: str
    item_bytes: int
    order: str
    """NumPy's letter for its order, or nothing if its items do not lie together after all."""
    ordinal: int | None

    @property
    def length(self) -> int:
        return math.prod(self.shape)

    @property
    def layout(self) -> tuple[int, bool]:
        """The number of vectors in it, and whether each is in one piece."""
        return math.prod(self.shape[1:]), self.order == "F"


@cache
def load_nvrtc() -> None:
    """NVIDIA's wheel puts the compiler where the loader would not look."""
    spec = find_spec("nvidia")
    for folder in (spec.submodule_search_locations or []) if spec else []:
        for pattern in ("*/lib/libnvrtc-builtins.so.*", "*/lib/libnvrtc.so.*"):
            for library in Path(folder).glob(pattern):
                ctypes.CDLL(str(library))


def is_tensor(values: object) -> bool:
    return hasattr(values, "__dlpack__") and not isinstance(values, np.ndarray)


def gpu_of(values: Any) -> int | None:
    if not is_tensor(values):
        return None
    memory, ordinal = values.__dlpack_device__()
    if memory not in (CPU, CUDA, PINNED, MANAGED):
        raise TypeError("an array is on a device that r3mg cannot use: give it on a CPU or CUDA")
    return int(ordinal) if memory in (CUDA, MANAGED) else None


def view(tensor: Tensor) -> View:
    """The producer makes r3mg's stream wait for the caller's. What is not dense is copied."""
    tensor = tensor.detach() if hasattr(tensor, "detach") else tensor
    own = _describe(tensor)
    return own if own.order else _describe(tensor * 1)


def _describe(tensor: Tensor) -> View:
    if (ordinal := gpu_of(tensor)) is None:
        capsule = tensor.__dlpack__()
    else:
        load_nvrtc()
        capsule = tensor.__dlpack__(stream=_core.stream(ordinal))
    own = _open_capsule(capsule, b"dltensor").contents
    shape = tuple(own.shape[: own.ndim])

    def is_dense(strides: list[int]) -> bool:
        return all(n <= 1 or own.strides[axis] == strides[axis] for axis, n in enumerate(shape))

    axes = range(own.ndim)
    is_c = not own.strides or is_dense([math.prod(shape[axis + 1 :]) for axis in axes])
    order = "C" if is_c else "F" if is_dense([math.prod(shape[:axis]) for axis in axes]) else ""
    address, kind = (own.data or 0) + own.offset, KINDS.get(own.code, "V")
    return View(capsule, address, shape, kind, own.bits // 8, order, ordinal)


def doubles(tensor: Tensor, name: str) -> Tensor:
    own = view(tensor)
    if own.kind == "c":
        raise TypeError(f"{name} is complex, and r3mg's device is for real systems: give SciPy's")
    if (own.kind, own.item_bytes) != ("f", 8):
        tensor = tensor.double() if hasattr(tensor, "double") else tensor.astype("float64")
    if view(tensor).item_bytes != 8:
        raise TypeError(f"{name} cannot be made float64: under JAX, set jax_enable_x64")
    return tensor.detach() if hasattr(tensor, "detach") else tensor


def to_numpy(tensor: Tensor) -> NDArray[Any]:
    own = view(tensor)
    if own.ordinal is None:
        return np.from_dlpack(tensor.detach() if hasattr(tensor, "detach") else tensor)
    items = _core.download(own).view(f"{own.kind}{own.item_bytes}")
    return items.reshape(own.shape, order="F" if own.order == "F" else "C")


def like(tensor: Tensor, values: NDArray[Any]) -> Tensor:
    """The host's `values`, in a new array of the kind and the shape of `tensor`."""
    if values.dtype.kind == "c":
        real = tensor.real if view(tensor).kind == "c" else tensor
        return like(real, values.real) + 1j * like(real, values.imag)
    answer = doubles(tensor, "the vector") * 0
    own = view(answer)
    items = values.reshape(own.shape).ravel("F" if own.order == "F" else "C")
    _core.upload(own, items.view(np.uint8))
    return answer


def vectors(b: Tensor, x0: Any, rows: int, name: str) -> tuple[list[View], Tensor]:
    """Views of `b` and of a new array for the answer, which holds `x0`; and that array."""
    b = doubles(b, name)
    if len(b.shape) not in (1, 2) or b.shape[0] != rows:
        raise ValueError(f"{name} has shape {tuple(b.shape)}: give {rows} rows, in each column")
    x = b * 0
    if x0 is not None:
        if np.shape(x0) not in (b.shape, (rows,), (rows, 1)):
            raise ValueError(f"x0 has shape {tuple(np.shape(x0))}: give {tuple(b.shape)}")
        if type(x0) is type(b):
            x = x + doubles(x0, "x0").reshape((rows, -1)[: len(b.shape)])
        else:
            guess = np.reshape(to_numpy(x0) if is_tensor(x0) else x0, (rows, -1))
            x = like(b, np.broadcast_to(guess.astype(np.float64), (rows, view(b).layout[0])))
    if view(b).order != view(x).order:
        b, x = ((own * 1).reshape(-1).reshape(own.shape) for own in (b, x))
    return [view(b), view(x)], x


@dataclass(frozen=True)
class Csr:
    """Another library's matrix in compressed rows."""

    starts: Tensor
    columns: Tensor
    values: Tensor
    shape: tuple[int, ...]

    @staticmethod
    def of(matrix: Any) -> "Csr | None":
        """Nothing for a matrix of SciPy's, or a dense one."""
        if isinstance(matrix, Csr):
            return matrix
        if not hasattr(matrix, "indptr") and hasattr(matrix, "to_sparse_csr"):
            if str(matrix.layout) == "torch.strided":
                return None
            own = matrix.detach().to_sparse_csr()
            return Csr(own.crow_indices(), own.col_indices(), own.values(), tuple(own.shape))
        if sparse.issparse(matrix) or not is_tensor(getattr(matrix, "data", None)):
            return None
        if hasattr(matrix, "tocsr"):
            matrix = matrix.tocsr()
        if type(matrix).__name__ == "CSC" or not hasattr(matrix, "indptr"):
            raise TypeError(f"r3mg cannot read a {type(matrix).__name__}: give compressed rows")
        return Csr(matrix.indptr, matrix.indices, matrix.data, tuple(matrix.shape))

    def views(self) -> tuple[View, ...]:
        arrays = view(self.starts), view(self.columns), view(doubles(self.values, "the matrix"))
        rows = arrays[0].length - 1
        if self.shape != (rows, rows):
            raise ValueError(f"the matrix has shape {self.shape}: give a square one")
        if any(own.kind != "i" or own.item_bytes < 4 for own in arrays[:2]):
            raise TypeError("the matrix's indices have another type: give int32 or int64")
        return arrays

    def to_scipy(self) -> sparse.csr_array:
        arrays = tuple(to_numpy(own) for own in (self.values, self.columns, self.starts))
        matrix = sparse.csr_array(arrays, shape=self.shape)
        matrix.check_format()
        return matrix
