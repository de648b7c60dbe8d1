"""Lagrange elements: Gauss-Lobatto nodes on tensor cells, equispaced ones on simplices."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

Array = NDArray[Any]


def lattice(dimension: int, count: int) -> Array:
    """All multi-indices below `count`, the first running fastest."""
    return np.array([index[::-1] for index in itertools.product(range(count), repeat=dimension)])


@dataclass(frozen=True)
class Element:
    """On the unit cube or unit simplex. Degree 1 gives the order of a cell's vertices."""

    dimension: int
    simplex: bool
    degree: int

    @cached_property
    def indices(self) -> Array:
        indices = lattice(self.dimension, self.degree + 1)
        return indices[indices.sum(axis=1) <= self.degree] if self.simplex else indices

    @cached_property
    def nodes(self) -> Array:
        if self.simplex:
            return self.indices / self.degree
        inner = legendre.Legendre.basis(self.degree).deriv().roots()
        line: Array = (np.concatenate([[-1], inner, [1]]) + 1) / 2
        return line[self.indices]

    @property
    def linear(self) -> "Element":
        return Element(self.dimension, self.simplex, 1)

    def vertex_weights(self) -> Array:
        """Whole weights of the vertices that name each node alike in all cells that share it."""
        total = self.degree ** (1 if self.simplex else self.dimension)
        weights: Array = np.rint(self.linear.values(self.indices / self.degree) * total)
        return weights.astype(np.uint64)

    def faces(self) -> Array:
        """For each face, which nodes lie on it."""
        far = self.indices.sum(axis=1, keepdims=True) if self.simplex else self.indices
        faces: Array = np.hstack([self.indices == 0, far == self.degree]).T
        return faces

    def quadrature(self) -> tuple[Array, Array]:
        line, line_weights = legendre.leggauss(self.degree + 1 + self.simplex)
        indices = lattice(self.dimension, len(line))
        points, weights = (line[indices] + 1) / 2, (line_weights[indices] / 2).prod(axis=1)
        if self.simplex:
            for axis in range(1, self.dimension):
                room = 1 - points[:, :axis].sum(axis=1)
                points[:, axis] *= room
                weights *= room
        return points, weights

    def _modes(self, points: Array, derivative: int | None) -> Array:
        modes = np.ones((len(points), len(self.indices)))
        for axis in range(self.dimension):
            series = np.eye(self.degree + 1)
            series = 2 * legendre.legder(series) if axis == derivative else series
            modes *= legendre.legval(2 * points[:, axis] - 1, series).T[:, self.indices[:, axis]]
        return modes

    def values(self, points: Array, derivative: int | None = None) -> Array:
        """Points by basis functions."""
        vandermonde = self._modes(self.nodes, None)
        return np.linalg.solve(vandermonde.T, self._modes(points, derivative).T).T

    def gradients(self, points: Array) -> Array:
        """Points by directions by basis functions."""
        return np.stack([self.values(points, axis) for axis in range(self.dimension)], axis=1)
