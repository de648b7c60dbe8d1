"""Structures and coupled fields on which r3mg's first guess is poor."""

from dataclasses import replace

import numpy as np
from scipy import ndimage, sparse
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from . import schemes
from .assemble import Space, elasticity, interleaved, scatter
from .element import Array, lattice
from .field import loaded, noise, solid
from .mesh import box
from .misleading import rigid_body_modes
from .system import System


def _neighbours(points: Array, reach: float) -> Array:
    pairs: Array = cKDTree(points).query_pairs(reach, output_type="ndarray")
    return pairs


def _projections(points: Array, pairs: Array) -> tuple[Array, Array, Array]:
    """The offset within each pair of points, and the projections along it and across it."""
    offsets = points[pairs[:, 1]] - points[pairs[:, 0]]
    along = offsets[:, :, None] * offsets[:, None] / (offsets**2).sum(axis=1)[:, None, None]
    return offsets, along, np.eye(3) - along


def _springs(points: Array, pairs: Array, along: float, across: float) -> sparse.csr_matrix:
    _, axial, lateral = _projections(points, pairs)
    blocks = np.kron([[1, -1], [-1, 1]], along * axial + across * lateral)
    return scatter(blocks, interleaved(pairs, 3), points.size)


def frame(side: int = 18, radius: float = 0.02, turn: float = 0.0) -> System:
    """A building of round beams of unit length, with six unknowns at each rigid joint."""
    cosine, sine = np.cos(turn), np.sin(turn)
    points = lattice(3, side) @ np.array([[cosine, sine, 0], [-sine, cosine, 0], [0, 0, 1]])
    pairs = _neighbours(points, 1.01)
    offsets, along, across = _projections(points, pairs)
    one, half = along + across, np.cross(np.eye(3), offsets[:, None]) / 2
    slip, twist = np.dstack([-one, half, one, half]), np.dstack([0 * one, -one, 0 * one, one])
    area, inertia = np.pi * radius**2, np.pi * radius**4 / 4
    blocks = slip.swapaxes(1, 2) @ (area * along + 12 * inertia * across) @ slip
    blocks += twist.swapaxes(1, 2) @ (inertia * (along / 1.3 + across)) @ twist
    matrix = scatter(blocks, interleaved(pairs, 6), 6 * len(points))
    return loaded(matrix, points, points[:, 2] == 0)


def two_continua(side: int = 30, exchange: float = 1e6, seed: int = 1) -> System:
    """Pressure in rock and then in its fractures, whose exchange varies over many decades."""
    widths, shape = [1 / side] * 3, (side,) * 3
    rock, points = schemes.finite_volumes(widths, [np.exp(noise(shape, 2, seed))] * 3)
    cracks = 100 * np.exp(noise(shape, 2, seed + 1))
    fractures, _ = schemes.finite_volumes(widths, [cracks, cracks, cracks / 100])
    outlet = sparse.diags(100.0 / side * (points[:, 0] < 1 / side))
    swap = sparse.diags(exchange * np.exp(3 * noise(shape, 3, seed + 2)).ravel() / side**3)
    matrix = sparse.bmat([[rock + swap, -swap], [-swap, fractures + swap + outlet]])
    return loaded(matrix, np.vstack([points, points]))


def cloth(side: int = 60, sheets: int = 3, seed: int = 1, turn: float = 0.0) -> System:
    """An implicit step of wrinkled sheets of springs, which touch stiffly at a tenth of nodes."""
    flat, count = lattice(2, side) / (side - 1), side**2
    sheet = np.column_stack([flat, 0.03 * noise((side, side), 5, seed).ravel()])
    points = np.vstack([sheet + [0, 0, 1e-3 * k] for k in range(sheets)])
    points = points @ Rotation.from_rotvec([0.6 * turn, 0.8 * turn, 0]).as_matrix().T
    threads = np.vstack([_neighbours(flat, 1.5 / (side - 1)) + k * count for k in range(sheets)])
    touching = np.flatnonzero(np.random.default_rng(seed).random((sheets - 1) * count) < 0.1)
    contacts = _springs(points, np.column_stack([touching, touching + count]), 1e7, 0)
    return loaded(_springs(points, threads, 1e5, 1e2) + contacts + sparse.eye(points.size), points)


def design(cells: tuple[int, int, int] = (36, 14, 14), seed: int = 1) -> System:
    """Amid topology optimisation: the stiffness falls smoothly to 1e-9 around a truss."""
    mesh = box(3, cells).mapped(lambda x: x * cells)
    density = ndimage.gaussian_filter(np.clip(1.2 - 3 * abs(noise(cells, 4, seed)), 0, 1), 0.8)
    return solid(mesh, 1, 0, 1e-9 + density[tuple(mesh.centres().astype(int).T)] ** 3)


def floating_solids(count: int = 8, cells: int = 8) -> System:
    """Free elastic blocks of unlike sizes, under a load that each can bear."""
    spaces = [Space(box(3, (cells + k % 3, cells, cells + k % 2)), 1) for k in range(count)]
    matrix = sparse.block_diag([space.matrix(elasticity, 3) for space in spaces])
    system = loaded(matrix, np.vstack([own.points + 2 * k for k, own in enumerate(spaces)]))
    modes = sparse.block_diag([np.linalg.qr(rigid_body_modes(own.points))[0] for own in spaces])
    return replace(system, rhs=system.rhs - modes @ (modes.T @ system.rhs))
