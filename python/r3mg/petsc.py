"""Importing this makes the PC type "r3mg" known to petsc4py's PETSc, and starts that if need be."""

import ctypes
import os
import sys
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from . import _arrays, _plugin

_PETSC = Path(*_plugin.petsc_location())

from petsc4py import PETSc  # noqa: E402  (its absence is explained above)

__all__ = ["attach", "attach_edges"]


def _register() -> None:
    cure = f"build one with `{sys.executable} -m r3mg.build_plugin`"
    if PETSc.ScalarType != np.float64:
        raise ImportError(f"the PETSc in {_PETSC} is not real and double: r3mg needs one that is")
    chosen = os.environ.get("R3MG_PLUGIN")
    if chosen:
        cure = f"unset R3MG_PLUGIN, and {cure}"
    elif hasattr(ctypes.CDLL(None), "PCR3MGRegister"):
        chosen = ""  # The program has loaded it, as by -dll_append.
    else:
        chosen = next((str(place) for place in _plugin.places() if place.exists()), None)
    if chosen is None:
        raise ImportError(f"this r3mg has no plugin for petsc4py's PETSc, in {_PETSC}: {cure}")
    mismatch = f"the plugin {chosen} does not fit petsc4py's PETSc, in {_PETSC}"
    try:
        plugin = ctypes.CDLL(chosen or None, os.RTLD_NOW)
    except OSError as error:
        raise ImportError(f"{mismatch} ({error}): {cure}") from None
    if plugin.PCR3MGRegister() != 0:
        raise ImportError(f"{mismatch}: {cure}")


_register()


def attach(matrix: PETSc.Mat, points: ArrayLike, components: ArrayLike | None = None) -> None:
    """Gives `matrix` a point for each local row or block of rows, and each row's component.

    Every r3mg PC that is set up from the matrix, or from one of its field splits, finds them.
    """
    rows, coordinates = matrix.getLocalSize()[0], _arrays.points(points)
    if len(coordinates) * (rows // max(1, len(coordinates))) != rows:
        raise ValueError(
            f"got {len(coordinates)} points for {rows} local rows: give one for each row, or for "
            "each block of rows, without ghosts"
        )
    numbers = None if components is None else _arrays.components(components, rows)[:, None]
    _compose(matrix, coordinates, numbers)


def attach_edges(
    matrix: PETSc.Mat,
    gradient: PETSc.Mat,
    points: ArrayLike,
    interpolation: PETSc.Mat | None = None,
) -> None:
    """Gives a `matrix` of edge elements its discrete gradient, and the points of this rank's nodes.

    Above the lowest degree it also needs the `interpolation` from nodal vector fields.
    """
    _compose(matrix, _arrays.points(points), None)
    matrix.compose("r3mg_gradient", gradient)
    matrix.compose("r3mg_interpolation", interpolation)


def _compose(matrix: PETSc.Mat, coordinates: _arrays.Array, numbers: _arrays.Array | None) -> None:
    for name, table in ("r3mg_coordinates", coordinates), ("r3mg_components", numbers):
        vector = None
        if table is not None:
            vector = PETSc.Vec().createSeq(table.size, table.shape[1], PETSc.COMM_SELF)
            vector.array[:] = table.ravel()
        matrix.compose(name, vector)
