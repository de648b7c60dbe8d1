"""Systems that are not real and definite."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from .assemble import Space, diffusion, elasticity, interleaved, mass
from .element import Array
from .field import loaded, shaped
from .mesh import Mesh, box
from .problems import clamped, poisson
from .system import System, random_load


def mass_of(mesh: Mesh, degree: int) -> sparse.csr_matrix:
    """With zeros where `poisson` is fixed."""
    space = Space(mesh, degree)
    free = sparse.diags(1.0 * ~space.boundary)
    return sparse.csr_matrix(free @ space.matrix(mass) @ free)


def shifted(mesh: Mesh, degree: int, shift: complex) -> System:
    """K + shift M: a wave if the shift is negative, and periodic diffusion if it is imaginary."""
    system = poisson(mesh, degree)
    return replace(system, matrix=system.matrix + shift * mass_of(mesh, degree))


def magnetic(side: int, field: float) -> System:
    """The Hermitian Laplacian of a square in a uniform magnetic field."""
    line, heights = sparse.eye(side, k=1), np.arange(side) / side
    hops = sparse.kron(sparse.diags(np.exp(1j * field * heights / side)), line)
    hops += sparse.kron(line, sparse.eye(side))
    points = np.indices((side, side)).reshape(2, -1).T / side
    return loaded(4 * sparse.eye(side**2) - hops - hops.conj().T, points)


def buckled(strain: float, cells: tuple[int, ...] = (24, 12, 3)) -> System:
    """The tangent of a heated slab that is clamped at both ends. It buckles near 0.01."""
    space = Space(shaped(box(3, cells), lambda x, y, z: (x, y / 2, z / 20)), 1)
    geometric = sparse.kron(space.matrix(diffusion(tensor=np.diag([1, 0, 0]))), np.eye(3))
    matrix = space.matrix(elasticity, 3) / 2.6 - strain * geometric
    return loaded(matrix, space.points, abs(space.points[:, 0] - 0.5) > 0.5 - 1e-9)


def divergence(velocities: Space, pressures: Space) -> sparse.csr_matrix:
    """From interleaved velocities to pressures."""
    tests = pressures.element.values(velocities.element.quadrature()[0])
    blocks = [
        np.einsum("cq,qi,cqdj->cijd", b.weights, tests, b.gradients) for b in velocities.batches()
    ]
    columns = interleaved(velocities.cells, velocities.mesh.dimension)
    places = np.broadcast_arrays(pressures.cells[:, :, None], columns[:, None, :])
    entries = np.concatenate(blocks).ravel(), tuple(own.ravel() for own in places)
    return sparse.csr_matrix(entries)


def _joined(
    first: System, coupling: sparse.spmatrix, second: sparse.spmatrix, points: Array
) -> System:
    """A vector problem, and a scalar one at these `points` after it."""
    dimension = first.points.shape[1]
    coupling = coupling @ sparse.diags(1.0 * (first.rhs != 0))
    return System(
        sparse.bmat([[first.matrix, coupling.T], [coupling, second]], "csr"),
        np.concatenate([first.rhs, np.zeros(len(points))]),
        np.vstack([np.repeat(first.points, dimension, axis=0), points]),
        components=np.r_[np.arange(len(first.rhs)) % dimension, np.full(len(points), dimension)],
    )


def stokes(mesh: Mesh, viscosity: float = 1.0, is_closed: bool = False) -> System:
    """Taylor and Hood's elements, with walls all round or else open at x = 1."""
    velocities, pressures = Space(mesh, 2), Space(mesh, 1)
    walls = velocities.boundary & (is_closed | (velocities.points[:, 0] < 1 - 1e-9))
    matrix = sparse.kron(
        viscosity * velocities.matrix(diffusion()), sparse.eye(mesh.dimension), "csr"
    )
    flow = loaded(matrix, velocities.points, walls)
    return _joined(flow, -divergence(velocities, pressures), None, pressures.points)


def two_signs(cells: int, biot: float) -> System:
    """Plane elasticity with its sign reversed, and a flow through its pores."""
    mesh = box(2, cells)
    solid, space = clamped(mesh, 2), Space(mesh, 1)
    flow = 1e-3 * space.matrix(diffusion()) + space.matrix(mass)
    coupling = biot * divergence(Space(mesh, 2), space)
    system = _joined(replace(solid, matrix=-solid.matrix), coupling, flow, space.points)
    return replace(system, rhs=random_load(len(system.rhs)))


def with_multipliers(mesh: Mesh, degree: int, is_mean: bool) -> System:
    """A Neumann problem with multipliers: one for its mean, or one for each value at x = 0."""
    space = Space(mesh, degree)
    held = sparse.eye(len(space.points), format="csr")[space.points[:, 0] < 1e-9]
    held = sparse.csr_matrix(space.matrix(mass).sum(axis=0)) if is_mean else held
    matrix = sparse.bmat([[space.matrix(diffusion()), held.T], [held, None]], "csr")
    return System(matrix, random_load(matrix.shape[0]), space.points)
