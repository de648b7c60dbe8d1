"""The extra matrices of the hand-built methods for high degrees."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from .assemble import Space, diffusion
from .element import lattice
from .system import System


def interpolation(space: Space) -> sparse.csr_matrix:
    """From the mesh's linear elements, with the boundary's rows and columns left out."""
    linear, element = Space(space.mesh, 1), space.element
    first = np.unique(space.cells.ravel(), return_index=True)[1]
    cell, node = np.divmod(first, space.cells.shape[1])
    weights = element.linear.values(element.nodes)[node]
    weights[(abs(weights) < 1e-12) | space.boundary[:, None]] = 0
    rows = np.repeat(np.arange(len(first)), weights.shape[1])
    matrix = sparse.csr_matrix((weights.ravel(), (rows, linear.cells[cell].ravel())))
    matrix.eliminate_zeros()
    return matrix[:, ~linear.boundary]


def refined(space: Space) -> sparse.csr_matrix:
    """The Laplacian of the Q1 elements between the nodes of tensor cells, fixed on the boundary."""
    dimension, degree = space.mesh.dimension, space.element.degree
    strides = (degree + 1) ** np.arange(dimension)
    corners = (lattice(dimension, degree) @ strides)[:, None] + lattice(dimension, 2) @ strides
    cells = space.cells[:, corners].reshape(-1, 2**dimension)
    fine = Space(replace(space.mesh, vertices=space.points, cells=cells), 1)
    # That space numbers the same nodes anew.
    fine.cells = cells
    system = System(fine.matrix(diffusion()), np.zeros(len(space.points)), space.points)
    matrix = system.zeroed(space.boundary).matrix
    matrix.eliminate_zeros()
    return matrix
