"""Linear systems, the forms that finite element codes give them, and their files."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import sparse

from .element import Array

MAT_CLASS, VEC_CLASS = 1211216, 1211214
INDEX = ">i4"


def random_load(rows: int) -> Array:
    return np.random.default_rng(1).uniform(-0.25, 0.75, rows)


@dataclass(frozen=True)
class System:
    matrix: sparse.csr_matrix
    rhs: Array
    points: Array
    """One per row, or one per block of rows."""
    cells: Array | None = None
    components: Array | None = None
    operator: sparse.csr_matrix | None = None
    """What the Krylov method multiplies by, if not `matrix`."""
    changed: sparse.csr_matrix | None = None
    """Other values in the same pattern, for a second solve."""
    near_null: Array | None = None
    """Vectors of little energy, as columns, which the driver attaches if it is asked to."""

    def zeroed(self, fixed: Array, diagonal: float | None = None, columns: bool = True) -> "System":
        """The `fixed` rows, and their `columns`, zeroed in place, with the stored zeros kept."""
        matrix = self.matrix.copy()
        rows = np.repeat(np.arange(len(fixed), dtype=np.int32), np.diff(matrix.indptr))
        touched = fixed[rows] | (fixed[matrix.indices] & columns)
        matrix.data[touched & (rows != matrix.indices)] = 0
        if diagonal is not None:
            matrix.data[touched & (rows == matrix.indices)] = diagonal
        return replace(self, matrix=matrix, rhs=np.where(fixed, 0, self.rhs))

    def selected(self, rows: Array) -> "System":
        """Only these rows and columns, in this order. There must be one point per row."""
        components = None if self.components is None else self.components[rows]
        return System(
            self.matrix[rows][:, rows], self.rhs[rows], self.points[rows], None, components
        )

    def constrained(self, rows: Array, weights: sparse.csr_matrix) -> "System":
        """Condenses `x[rows] = weights @ x`, leaving those rows a diagonal, as deal.II does."""
        size = len(self.rhs)
        marked = np.isin(np.arange(size), rows).astype(float)
        expand = sparse.diags(1 - marked) + sparse.eye(size, format="csc")[:, rows] @ weights
        matrix = expand.T @ self.matrix @ expand + sparse.diags(marked * self.matrix.diagonal())
        return replace(self, matrix=matrix.tocsr(), rhs=expand.T @ self.rhs)

    @staticmethod
    def read(directory: Path) -> "System":
        """The matrix, the load and the points that `write` has left."""
        dimension = json.loads((directory / "system.json").read_text())["dim"]
        points = read_vector(directory / "coordinates.bin").reshape(-1, dimension)
        return System(
            read_matrix(directory / "matrix.bin"), read_vector(directory / "rhs.bin"), points
        )

    def write(self, directory: Path) -> Path:
        """Writes PETSc binary files with 32-bit indices, and last of all a description."""
        directory.mkdir(parents=True, exist_ok=True)
        matrices = {"matrix": self.matrix, "operator": self.operator, "changed": self.changed}
        for name, matrix in matrices.items():
            if matrix is not None:
                write_matrix(directory / f"{name}.bin", matrix)
        vectors = {
            "rhs": self.rhs,
            "coordinates": self.points,
            "cells": self.cells,
            "components": self.components,
            "near_null": self.near_null,
        }
        for name, vector in vectors.items():
            if vector is not None:
                _write(directory / f"{name}.bin", np.array([VEC_CLASS, vector.size], INDEX), vector)
        description = {
            "rows": len(self.rhs),
            "entries": int(self.matrix.nnz),
            "dim": self.points.shape[1],
            "block_size": len(self.rhs) // len(self.points),
            "cell_size": 0 if self.cells is None else self.cells.shape[1],
        }
        (directory / "system.json").write_text(json.dumps(description))
        return directory


def _write(path: Path, integers: Array, reals: Array) -> None:
    with path.open("wb") as file:
        integers.tofile(file)
        reals.astype(">f8").tofile(file)


def write_matrix(path: Path, matrix: sparse.csr_matrix) -> None:
    matrix.sort_indices()
    integers = [MAT_CLASS, *matrix.shape, matrix.nnz], np.diff(matrix.indptr), matrix.indices
    _write(path, np.concatenate(integers).astype(INDEX), matrix.data)


def read_vector(path: Path) -> Array:
    return np.fromfile(path, ">f8", offset=8).astype(float)


def read_matrix(path: Path) -> sparse.csr_matrix:
    with path.open("rb") as file:
        _, rows, columns, entries = np.fromfile(file, INDEX, 4)
        starts = np.concatenate([[0], np.fromfile(file, INDEX, rows).cumsum()])
        indices = np.fromfile(file, INDEX, entries).astype(np.int64)
        values = np.fromfile(file, ">f8", entries).astype(float)
    return sparse.csr_matrix((values, indices, starts), shape=(rows, columns))
