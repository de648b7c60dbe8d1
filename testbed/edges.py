"""curl (k curl u) + c u in Whitney's edge elements, on triangles or tetrahedra."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .assemble import Space, scatter
from .element import Array
from .mesh import Mesh
from .system import System


@dataclass(frozen=True)
class Maxwell:
    system: System
    """With nothing fixed, and the points of the vertices."""
    gradient: sparse.csr_matrix
    boundary: Array
    """Whether each edge lies in the boundary of the unit box."""


def maxwell(
    mesh: Mesh, reluctivity: Array | float = 1.0, conductivity: Array | complex = 1.0
) -> Maxwell:
    """Each coefficient is a number, or has one for each cell."""
    space, size = Space(mesh, 1), mesh.dimension + 1
    first, second = np.array(list(itertools.combinations(range(size), 2))).T
    ends = np.stack([space.cells[:, first], space.cells[:, second]], axis=2)
    pairs, edges = np.unique(np.sort(ends).reshape(-1, 2), axis=0, return_inverse=True)
    edges, signs = edges.reshape(len(ends), -1), np.sign(np.diff(ends))
    parts = []
    for batch in space.batches():
        values, slopes = batch.values, batch.gradients
        fields = values[..., first] * slopes[..., second] - values[..., second] * slopes[..., first]
        i, j = np.triu_indices(mesh.dimension, 1)
        a, b = slopes[..., first], slopes[..., second]
        curls = 2 * (a[:, :, i] * b[:, :, j] - a[:, :, j] * b[:, :, i])
        parts.append([batch.integrate(curls, curls), batch.integrate(fields, fields)])
    stiffness, mass = (np.concatenate(own) for own in zip(*parts, strict=True))
    blocks = (
        np.reshape(reluctivity, (-1, 1, 1)) * stiffness
        + np.reshape(conductivity, (-1, 1, 1)) * mass
    )
    matrix = scatter(blocks * signs * signs.swapaxes(1, 2), edges)
    entries = np.tile([-1.0, 1.0], len(pairs)), pairs.ravel(), 2 * np.arange(len(pairs) + 1)
    middles = space.points[pairs].mean(axis=1)
    boundary = (np.minimum(middles, 1 - middles) < 1e-9).any(axis=1)
    load = matrix @ np.random.default_rng(0).standard_normal(len(pairs))
    return Maxwell(System(matrix, load, space.points), sparse.csr_matrix(entries), boundary)
