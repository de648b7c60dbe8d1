"""Meshes, and the numbering of an element's nodes on them."""

import subprocess
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import meshio
import numpy as np

from . import CACHE
from .cache import locked
from .element import Array, Element, lattice

# Gmsh's kinds of cell, highest first: dimension, whether a simplex, and our order of its vertices.
CELL_KINDS = {
    "hexahedron": (3, False, [0, 1, 3, 2, 4, 5, 7, 6]),
    "tetra": (3, True, [0, 1, 2, 3]),
    "quad": (2, False, [0, 1, 3, 2]),
    "triangle": (2, True, [0, 1, 2]),
}


@dataclass(frozen=True)
class Mesh:
    vertices: Array
    cells: Array
    dimension: int
    simplex: bool

    def element(self, degree: int) -> Element:
        return Element(self.dimension, self.simplex, degree)

    def mapped(self, function: Callable[[Array], Array]) -> "Mesh":
        return replace(self, vertices=function(self.vertices))

    def welded(self) -> "Mesh":
        """With the vertices that meet made one."""
        places = np.round(self.vertices, 11) + 0.0
        _, first, index = np.unique(places, axis=0, return_index=True, return_inverse=True)
        return replace(self, vertices=self.vertices[first], cells=index.ravel()[self.cells])

    def centres(self) -> Array:
        centres: Array = self.vertices[self.cells].mean(axis=1)
        return centres

    def _names(self, weights: Array) -> Array:
        """For each cell and row of `weights`, a hash of that combination of its vertices."""
        tags = np.random.default_rng(0).integers(2**63, size=len(self.vertices), dtype=np.uint64)
        names: Array = tags[self.cells] @ weights.T
        return names

    def number(self, degree: int) -> tuple[Array, Array]:
        """Each cell's nodes, numbered as the cells first touch them, and each node's point."""
        element = self.element(degree)
        names = self._names(element.vertex_weights())
        _, first, inverse = np.unique(names.ravel(), return_index=True, return_inverse=True)
        cell, node = np.divmod(np.sort(first), names.shape[1])
        shapes = element.linear.values(element.nodes)
        points = np.einsum("nv,nvd->nd", shapes[node], self.vertices[self.cells[cell]])
        return np.argsort(np.argsort(first))[inverse].reshape(names.shape), points

    def on_boundary(self, degree: int, nodes: Array) -> Array:
        """Whether each node of `number(degree)` lies on a face that only one cell has."""
        names = self._names(self.element(1).faces().astype(np.uint64))
        _, inverse, counts = np.unique(names.ravel(), return_inverse=True, return_counts=True)
        outer = (counts[inverse] == 1).reshape(names.shape)
        boundary = np.zeros(nodes.max() + 1, dtype=bool)
        boundary[nodes[outer @ self.element(degree).faces()]] = True
        return boundary

    def refined(self, times: int) -> "Mesh":
        """Halves every edge, `times` over."""
        if times == 0:
            return self
        if not self.simplex:
            corners = lattice(self.dimension, 2) @ 3 ** np.arange(self.dimension)
            children = corners[:, None] + corners
        elif self.dimension == 2:
            children = np.array([[0, 1, 3], [1, 2, 4], [3, 4, 5], [1, 4, 3]])
        else:
            outer = [[0, 1, 3, 6], [1, 2, 4, 7], [3, 4, 5, 8], [6, 7, 8, 9]]
            children = np.array([*outer, [1, 3, 6, 7], [1, 3, 4, 7], [3, 6, 7, 8], [3, 4, 7, 8]])
        nodes, points = self.number(2)
        cells = nodes[:, children].reshape(-1, self.cells.shape[1])
        return replace(self, vertices=points, cells=cells).refined(times - 1)

    def longest_diameter(self) -> float:
        corners = self.vertices[self.cells].transpose(1, 0, 2)
        return max(float(np.linalg.norm(corners - corner, axis=2).max()) for corner in corners)


def box(dimension: int, cells_per_side: int | Sequence[int], simplex: bool = False) -> Mesh:
    """The unit box in a regular grid, whose cells are cut along their diagonal if `simplex`."""
    sides = np.broadcast_to(cells_per_side, dimension)
    strides = np.concatenate([[1], np.cumprod(sides + 1)[:-1]])

    def grid(counts: Array) -> Array:
        return np.indices(tuple(counts[::-1])).reshape(dimension, -1)[::-1].T

    shapes = [lattice(dimension, 2) @ strides]
    if simplex:
        orders = [order for order in lattice(dimension, dimension) if len(set(order)) == dimension]
        shapes = [np.concatenate([[0], strides[order].cumsum()]) for order in orders]
    cells = (grid(sides) @ strides)[:, None, None] + np.array(shapes)
    return Mesh(grid(sides + 1) / sides, cells.reshape(-1, len(shapes[0])), dimension, simplex)


def read(path: Path) -> Mesh:
    """A Gmsh file's cells of the highest dimension, in Morton order."""
    contents = meshio.read(path, file_format="gmsh")
    kind = next(kind for kind in CELL_KINDS if kind in contents.cells_dict)
    dimension, simplex, order = CELL_KINDS[kind]
    if not simplex and {2: "triangle", 3: "tetra"}[dimension] in contents.cells_dict:
        raise ValueError(f"{path} mixes kinds of cell: give a mesh of one kind")
    vertices, cells = contents.points[:, :dimension], contents.cells_dict[kind][:, order]
    centres = vertices[cells].mean(axis=1) - vertices.min(axis=0)
    digits = (centres / centres.max() * (2**20 - 1)).astype(np.int64)
    key = sum(
        (digits[:, axis] >> bit & 1) << (dimension * bit + axis)
        for bit in range(20)
        for axis in range(dimension)
    )
    return Mesh(vertices, cells[np.argsort(key)], dimension, simplex)


def generate(geometry: str, size: float) -> Path:
    """Meshes one of the files in `geometries` with Gmsh, once."""
    path = CACHE / "meshes" / f"{geometry}-{size:.6g}.msh"
    source = Path(__file__).parent / "geometries" / f"{geometry}.geo"
    partial = path.with_suffix(".partial.msh")
    command = ["gmsh", "-3", "-setnumber", "size", str(size), str(source), "-o", str(partial)]
    with locked(path):
        if not path.exists():
            subprocess.run(command, check=True, capture_output=True)
            partial.rename(path)
    return path


def unstructured(geometry: str, size: float) -> Mesh:
    return read(generate(geometry, size))
