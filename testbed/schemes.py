"""Discretisations other than conforming Lagrange elements."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.spatial import cKDTree

from .assemble import Space, diffusion, interleaved, scatter
from .element import Array, Element, lattice
from .mesh import Mesh

Matrix: TypeAlias = sparse.csr_matrix


def links(first: Array, second: Array, weights: Array, size: int) -> Matrix:
    """The Laplacian of a weighted graph."""
    blocks = weights[:, None, None] * np.array([[1.0, -1], [-1, 1]])
    return scatter(blocks, np.column_stack([first, second]), size)


def finite_volumes(
    widths: Sequence[float], conductivities: Sequence[Array]
) -> tuple[Matrix, Array]:
    """Two-point fluxes on a grid with closed walls, and the cells' centres."""
    shape = conductivities[0].shape
    index = np.arange(np.prod(shape)).reshape(shape)
    matrix = Matrix((index.size, index.size))
    for axis, (width, conductivity) in enumerate(zip(widths, conductivities, strict=True)):
        half = np.moveaxis(width**2 / (2 * conductivity * np.prod(widths)), axis, 0)
        rows = np.moveaxis(index, axis, 0)
        weights = 1 / (half[:-1] + half[1:]).ravel()
        matrix += links(rows[:-1].ravel(), rows[1:].ravel(), weights, index.size)
    return matrix, (np.indices(shape).reshape(len(shape), -1).T + 0.5) * widths


def b_splines(dimension: int, spans: int, degree: int) -> tuple[Matrix, Array]:
    """The Laplacian of B-splines that vanish on the unit box's sides, and their Greville points."""
    knots = np.concatenate([[0] * degree, np.linspace(0, 1, spans + 1), [1] * degree])
    nodes, weights = legendre.leggauss(degree + 1)
    nodes = ((np.arange(spans)[:, None] + nodes / 2 + 0.5) / spans).ravel()
    weights = np.tile(weights / 2 / spans, spans)
    basis = BSpline(knots, np.eye(spans + degree)[:, 1:-1], degree)
    line, line_mass = (Matrix(v.T * weights @ v) for v in (basis(nodes, 1), basis(nodes)))
    matrix, mass = line, line_mass
    for _ in range(dimension - 1):
        matrix = sparse.kron(matrix, line_mass, "csr") + sparse.kron(mass, line, "csr")
        mass = sparse.kron(mass, line_mass, "csr")
    greville = np.convolve(knots[2:-2], np.ones(degree) / degree, "valid")
    return matrix, greville[lattice(dimension, len(greville))]


def interior_penalty(mesh: Mesh, degree: int) -> tuple[Matrix, Array]:
    """Symmetric interior-penalty Poisson on affine cells, and each row's point."""
    space, dimension = Space(mesh, degree), mesh.dimension
    element, rows = space.element, np.arange(space.cells.size).reshape(space.cells.shape)
    matrix = scatter(space.cell_matrices(diffusion()), rows)
    origins = mesh.vertices[mesh.cells[:, 0]]
    along = 1 + np.arange(dimension) if mesh.simplex else 2 ** np.arange(dimension)
    inverses = np.linalg.inv(mesh.vertices[mesh.cells[:, along]] - origins[:, None])
    face = Element(dimension - 1, mesh.simplex, degree)
    nodes, weights = face.quadrature()
    corners = np.vstack([mesh.cells[:, on] for on in element.linear.faces()])
    _, names, counts = np.unique(np.sort(corners), axis=0, return_inverse=True, return_counts=True)
    order = np.argsort(names.ravel(), kind="stable")
    for sides in (1, 2):
        faces = order[counts[names.ravel()[order]] == sides].reshape(-1, sides)
        cells, vertices = faces % len(rows), mesh.vertices[corners[faces[:, 0]]]
        tangents = face.linear.gradients(nodes[:1])[0] @ vertices
        areas = np.sqrt(np.linalg.det(tangents @ tangents.swapaxes(1, 2)))
        normals = np.linalg.svd(tangents)[2][:, -1]
        outward = vertices[:, 0] - mesh.centres()[cells[:, 0]]
        normals *= np.sign((normals * outward).sum(axis=1, keepdims=True))
        jumps, fluxes = [], []
        for sign, cell in zip((1, -1), cells.T, strict=False):
            local = (face.linear.values(nodes) @ vertices - origins[cell, None]) @ inverses[cell]
            local, shape = local.reshape(-1, dimension), (len(cell), len(nodes), -1)
            slopes = element.gradients(local).reshape(*shape[:2], dimension, -1)
            jumps.append(sign * element.values(local).reshape(shape))
            fluxes.append(np.einsum("cd,cdr,cqri->cqi", normals, inverses[cell], slopes) / sides)
        jump, flux = np.concatenate(jumps, axis=2), np.concatenate(fluxes, axis=2)
        heights = np.abs(1 / np.linalg.det(inverses)[cells]).min(axis=1) / areas
        penalty = (degree + 1) ** 2 * (dimension if mesh.simplex else 1) / heights
        half = np.einsum("q,cqi,cqj->cij", weights, jump, penalty[:, None, None] * jump / 2 - flux)
        blocks = areas[:, None, None] * (half + half.swapaxes(1, 2))

        matrix += scatter(blocks, rows[cells].reshape(len(cells), -1), rows.size)
    matrix.data[abs(matrix.data) < 1e-12 * matrix.data.max()] = 0
    matrix.eliminate_zeros()
    return matrix, space.points[space.cells.ravel()]


def patchwork(corners: Array, sides: Array, degrees: Array) -> tuple[Matrix, Matrix, Array]:
    """The Laplacian on squares, each constrained to its neighbours that are larger or of lower
    degree. Gives the condensed matrix, the constraints as `x = C x`, and the points."""
    elements = [Element(2, False, degree) for degree in range(degrees.max() + 1)]
    nodes = [c + h * elements[p].nodes for c, h, p in zip(corners, sides, degrees, strict=True)]
    places = np.round(np.vstack(nodes), 9)
    _, first, index = np.unique(places, axis=0, return_index=True, return_inverse=True)
    points = np.vstack(nodes)[first]
    rows = np.split(index.ravel(), np.cumsum([len(each) for each in nodes])[:-1])
    matrix, unit = (
        Matrix((len(points), len(points))),
        Mesh(lattice(2, 2), lattice(1, 4).T, 2, False),
    )
    for degree in np.unique(degrees):
        cells = np.array([rows[cell] for cell in np.flatnonzero(degrees == degree)])
        matrix += scatter(Space(unit, degree).cell_matrices(diffusion()), cells, len(points))
    tree, constraints = cKDTree(points), sparse.identity(len(points), format="lil")
    settled = np.zeros(len(points), dtype=bool)
    for cell in np.lexsort((degrees, -sides)):
        touching = tree.query_ball_point(
            corners[cell] + sides[cell] / 2, sides[cell] / 2 + 1e-9, np.inf
        )
        hanging = [row for row in np.setdiff1d(touching, rows[cell]) if not settled[row]]
        for row in hanging:
            values = elements[degrees[cell]].values((points[[row]] - corners[cell]) / sides[cell])[
                0
            ]
            constraints[row, row] = 0
            constraints[row, rows[cell][abs(values) > 1e-9]] = values[abs(values) > 1e-9]
        settled[touching] = True
    constraints = constraints.tocsr() ** 3
    return (constraints.T @ matrix @ constraints).tocsr(), constraints, points


def mindlin_facets(mesh: Mesh, thickness: float) -> Matrix:
    """A shell of equal flat rectangles, with three displacements and three rotations a node."""
    edges = [mesh.vertices[mesh.cells[:, k]] - mesh.vertices[mesh.cells[:, 0]] for k in (1, 2)]
    sides = np.array([np.linalg.norm(edge[0]) for edge in edges])
    axes = [edges[0] / sides[0], edges[1] / sides[1], np.cross(*edges) / sides.prod()]
    plane = np.array([[1, 0.3, 0], [0.3, 1, 0], [0, 0, 0.35]]) / 0.91
    element, local = mesh.element(1), np.zeros((24, 24))
    for point, weight in zip(*element.quadrature(), strict=True):
        # Shear is sampled at the middles of the sides, which keeps it from locking.
        samples = np.array([point, (0.5, point[1]), (point[0], 0.5)])
        dx, dy = (
            np.kron(slope, np.eye(6)) for slope in element.gradients(samples)[0] / sides[:, None]
        )
        at = [np.kron(values, np.eye(6)) for values in element.values(samples)]
        stretch = np.array([dx[0], dy[1], dy[0] + dx[1]])
        bend = np.array([dx[4], -dy[3], dy[4] - dx[3]]) * thickness / np.sqrt(12)
        drill = 0.03 * (at[0][5] - (dx[1] - dy[0]) / 2)
        shear = np.array([dx[2] + at[1][4], dy[2] - at[2][3], drill])
        energy = stretch.T @ plane @ stretch + bend.T @ plane @ bend + shear.T @ shear / 3.12
        local += weight * sides.prod() * thickness * energy
    turns = np.einsum("ab,cij->caibj", np.eye(8), np.stack(axes, axis=1)).reshape(-1, 24, 24)
    return scatter(turns.swapaxes(1, 2) @ local @ turns, interleaved(mesh.cells, 6))
