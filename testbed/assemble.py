"""Matrices and load vectors from a mesh and a degree."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .element import Array
from .mesh import Mesh


@dataclass(frozen=True)
class Batch:
    """Some cells, at their quadrature points. Axes: cell, point, direction, basis function."""

    points: Array
    weights: Array
    values: Array
    gradients: Array

    def integrate(self, left: Array, right: Array) -> Array:
        """The cell matrices of the product of two arrays shaped like `gradients`."""
        count, size = len(self.weights), left.shape[-1]
        weighted = (left * self.weights[:, :, None, None]).reshape(count, -1, size)
        right = np.broadcast_to(right, (count, *right.shape[1:])).reshape(count, -1, size)
        matrices: Array = weighted.transpose(0, 2, 1) @ right
        return matrices


Form = Callable[[Batch], Array]


def interleaved(nodes: Array, components: int) -> Array:
    """Each cell's rows, given its nodes."""
    rows: Array = nodes[:, :, None] * components + np.arange(components)
    return rows.reshape(len(nodes), -1)


def scatter(blocks: Array, rows: Array, size: int | None = None) -> sparse.csr_matrix:
    """Sums one square block, or the same one, into each list of `rows`."""
    rows, width = rows.astype(np.int32), rows.shape[1]
    entries = np.broadcast_to(blocks, (len(rows), width, width)).ravel()
    where = np.repeat(rows, width), np.tile(rows, width).ravel()
    return sparse.csr_matrix((entries, where), None if size is None else (size, size))


class Space:
    """The continuous Lagrange functions of one degree on a mesh."""

    def __init__(self, mesh: Mesh, degree: int) -> None:
        self.mesh, self.element = mesh, mesh.element(degree)
        self.cells, self.points = mesh.number(degree)
        self.boundary = mesh.on_boundary(degree, self.cells)

    def batches(self) -> Iterator[Batch]:
        points, weights = self.element.quadrature()
        values, gradients = self.element.values(points), self.element.gradients(points)
        shapes, slopes = self.element.linear.values(points), self.element.linear.gradients(points)
        step = max(1, 2_000_000 // gradients.size)
        for start in range(0, len(self.cells), step):
            corners = self.mesh.vertices[self.mesh.cells[start : start + step]]
            tangents = (slopes[:1] if self.mesh.simplex else slopes) @ corners[:, None]
            # Through the first fundamental form, which also serves a surface in space.
            metric = tangents @ tangents.swapaxes(2, 3)
            duals = np.linalg.solve(metric, tangents).swapaxes(2, 3)
            volumes = np.sqrt(np.linalg.det(metric)) * weights
            yield Batch(shapes @ corners, volumes, values[None, :, None], duals @ gradients)

    def cell_matrices(self, form: Form) -> Array:
        return np.concatenate([form(batch) for batch in self.batches()])

    def matrix(
        self, form: Form, components: int = 1, coefficient: Array | None = None
    ) -> sparse.csr_matrix:
        """With `components` interleaved rows for each node, and a `coefficient` for each cell."""
        blocks = self.cell_matrices(form)
        if coefficient is not None:
            blocks *= coefficient[:, None, None]
        return scatter(blocks, interleaved(self.cells, components))

    def load(self, source: Callable[[Array], Array]) -> Array:
        parts = [(source(b.points) * b.weights) @ b.values[0, :, 0] for b in self.batches()]
        return np.bincount(self.cells.ravel(), np.concatenate(parts).ravel())


def diffusion(
    coefficient: Callable[[Array], Array] | None = None, tensor: Array | None = None
) -> Form:
    """`coefficient` is evaluated at each cell's centre."""

    def form(batch: Batch) -> Array:
        flux = batch.gradients if tensor is None else tensor @ batch.gradients
        matrices = batch.integrate(batch.gradients, flux)
        if coefficient is not None:
            centres = np.einsum("cq,cqd->cd", batch.weights, batch.points)
            matrices *= coefficient(centres / batch.weights.sum(axis=1)[:, None])[:, None, None]
        return matrices

    return form


def mass(batch: Batch) -> Array:
    return batch.integrate(batch.values, batch.values)


def convection(velocity: Array) -> Form:
    return lambda batch: batch.integrate(batch.values, velocity[None] @ batch.gradients)


def elasticity(batch: Batch, poisson_ratio: float = 0.3) -> Array:
    """Isotropic, with a shear modulus of one."""
    first_lame, shear = 2 * poisson_ratio / (1 - 2 * poisson_ratio), 1.0
    count, points, dimension, size = batch.gradients.shape
    flat = batch.gradients.swapaxes(2, 3).reshape(count, points, 1, -1)
    products = batch.integrate(flat, flat).reshape(count, size, dimension, size, dimension)
    laplacian = np.einsum("cikjk,ab->ciajb", products, np.eye(dimension))
    matrices: Array = first_lame * products + shear * (products.swapaxes(2, 4) + laplacian)
    return matrices.reshape(count, size * dimension, -1)
