"""r3mg as a preconditioner for NGSolve's `CGSolver`, on its `H1`, `VectorH1` and `HCurl` spaces."""

from typing import Any

import ngsolve
import numpy as np
from scipy import sparse

from . import _preconditioner
from ._arrays import Array

__all__ = ["Preconditioner"]


class Preconditioner(ngsolve.BaseMatrix):  # type: ignore[misc]
    """For an assembled bilinear `form`, on its `freedofs`; it gives zero on the other unknowns.

    Those default to the space's. `options` are those of `r3mg.preconditioner`. `inner` is the
    preconditioner of the free unknowns, which prints what was chosen.
    """

    def __init__(self, form: Any, freedofs: Any = None, **options: Any) -> None:
        super().__init__()
        self._form, space = form, form.space
        free = space.FreeDofs(form.condense) if freedofs is None else freedofs
        self._width = space.dim
        self._free = np.flatnonzero(np.repeat(np.fromiter(free, bool, len(free)), self._width))
        if isinstance(space, ngsolve.HCurl):
            known = _edges(space, self._free)
        else:
            known = {"near_null": _polynomials(space)[self._free], "degree": 0}
        self.inner = _preconditioner.Preconditioner(self._matrix(), **known | options)

    def _matrix(self) -> sparse.csr_array:
        values, columns, starts = (np.asarray(part) for part in self._form.mat.CSR())
        size, blocks = self.Height() * self._width, values.reshape(-1, self._width, self._width)
        whole = sparse.bsr_array((blocks, columns, starts.astype(np.int64)), (size, size)).tocsr()
        matrix = whole[self._free][:, self._free]
        if "Symmetric" in type(self._form.mat).__name__:
            # Symmetric storage has one triangle.
            matrix = sparse.tril(matrix, format="csr") + sparse.tril(matrix, -1, "csr").T
        return matrix

    def Update(self) -> None:
        """Takes the values of the form, after it has been assembled again."""
        self.inner.update(self._matrix())

    def Mult(self, x: Any, y: Any) -> None:
        y.FV().NumPy()[:] = self._product(self.inner, x)

    def MultTrans(self, x: Any, y: Any) -> None:
        y.FV().NumPy()[:] = self._product(self.inner.T, x)

    def MultAdd(self, factor: float, x: Any, y: Any) -> None:
        y.FV().NumPy()[:] += factor * self._product(self.inner, x)

    def MultTransAdd(self, factor: float, x: Any, y: Any) -> None:
        y.FV().NumPy()[:] += factor * self._product(self.inner.T, x)

    def _product(self, operator: Any, x: Any) -> Array:
        entries = x.FV().NumPy()
        product: Array = np.zeros_like(entries)
        product[self._free] = operator @ entries[self._free]
        return product

    def Height(self) -> int:
        return int(self._form.mat.height)

    def Width(self) -> int:
        return self.Height()

    def CreateColVector(self) -> Any:
        return self._form.mat.CreateColVector()

    def CreateRowVector(self) -> Any:
        return self._form.mat.CreateRowVector()


def _edges(space: Any, free: Array) -> dict[str, Any]:
    """The gradient of the lowest degree, whose unknowns come first, and the vertices.

    Each higher gradient is a function of NGSolve's basis, so smoothing deals with those.
    """
    mesh = space.mesh
    ends = np.sort([[vertex.nr for vertex in edge.vertices] for edge in mesh.edges])
    rows = np.repeat(np.arange(len(ends)), 2)
    entries = np.tile([-1.0, 1.0], len(ends)), (rows, ends.ravel())
    gradient = sparse.csr_array(entries, (space.ndof, mesh.nv))
    return {"gradient": gradient[free], "points": mesh.ngmesh.Coordinates()[: mesh.nv]}


def _polynomials(space: Any) -> Array:
    """The coefficients of the constant or, for a solid, of all linear fields, as columns."""
    function, mesh = ngsolve.GridFunction(space), space.mesh
    middle = mesh.ngmesh.Coordinates().mean(axis=0)
    axes = [
        axis - float(at)
        for axis, at in zip((ngsolve.x, ngsolve.y, ngsolve.z), middle, strict=False)
    ]
    columns = []
    for component in range(function.dim):
        for polynomial in [1.0, *axes] if function.dim > 1 else [1.0]:
            values = tuple(polynomial if k == component else 0.0 for k in range(function.dim))
            function.Set(ngsolve.CoefficientFunction(values), dual=True)
            columns.append(function.vec.FV().NumPy().copy())
    return np.column_stack(columns)
