"""Systems on which the first guess is wrong: their points mislead, or constants are not smooth."""

from dataclasses import replace
from functools import partial, reduce

import numpy as np
from numpy.polynomial import legendre
from scipy import ndimage, sparse

from . import schemes
from .assemble import Space, diffusion, mass, scatter
from .element import Array, lattice
from .field import loaded, noise, shaped, solid
from .mesh import Mesh, box
from .problems import Maker, poisson
from .system import System


def on_edge(points: Array, side: float = 1.0) -> Array:
    edge: Array = (np.minimum(points, side - points) < 1e-9).any(axis=1)
    return edge


def cubes(*shape: int) -> tuple[sparse.csr_matrix, Array]:
    """Unit links between the cells of a grid, and the cells' numbers along each axis."""
    matrix, centres = schemes.finite_volumes([1.0] * len(shape), [np.ones(shape)] * len(shape))
    return matrix, centres - 0.5


def crossed(ratio: float = 1e3, side: int = 200) -> System:
    """Diffusion that is far stronger along x in one half of a square, and along y in the other."""
    left = np.indices((side, side))[0] < side / 2
    along = [np.where(left, ratio, 1.0), np.where(left, 1.0, ratio)]
    matrix, centres = schemes.finite_volumes([1.0, 1.0], along)
    return loaded(matrix, centres, on_edge(centres - 0.5, side - 1))


def helix(turns: int = 70, rows: int = 30_000) -> System:
    """A chain of springs, wound so tightly that neighbours in space are not coupled."""
    height = np.arange(rows) / rows
    angle = 2 * np.pi * turns * height
    matrix = sparse.diags([-1.0, 2, -1], [-1, 0, 1], (rows, rows))
    return loaded(matrix, np.column_stack([np.cos(angle), np.sin(angle), height]))


def long_bar(length: int = 5000) -> System:
    """Poisson on one row of cubes, fixed at both ends."""
    space = Space(shaped(box(3, (length, 1, 1)), lambda x, y, z: (length * x, y, z)), 1)
    system = loaded(space.matrix(diffusion()), space.points)
    return replace(system, rhs=system.rhs - 0.25).zeroed(on_edge(space.points[:, :1], length))


def beam(length: int = 1500) -> System:
    """An elastic beam of cubes, two of them wide and high."""
    return solid(shaped(box(3, (length, 2, 2)), lambda x, y, z: (length / 2 * x, y, z)), 1, 0)


def diagonal_points(side: int = 200) -> System:
    """A plane grid whose two coordinates are equal."""
    matrix, points = cubes(side, side)
    return loaded(matrix, points[:, [0, 0]], on_edge(points, side - 1))


def hub(leaves: int = 5000, side: int = 160) -> System:
    """A grid, one of whose nodes also holds many leaves."""
    grid, points = cubes(side, side)
    centre, rows = side**2 // 2 + side // 2, side**2 + leaves
    spokes = schemes.links(np.full(leaves, centre), np.arange(side**2, rows), np.ones(leaves), rows)
    matrix = sparse.block_diag([grid, sparse.csr_matrix((leaves, leaves))]) + spokes
    points = np.vstack([points, points[centre] + np.random.default_rng(1).random((leaves, 2))])
    return loaded(matrix, points, on_edge(points, side - 1))


def foam(side: int, width: float, seed: int) -> Array:
    """The largest connected piece of a random solid that fills a quarter of a cube's voxels."""
    field = noise((side,) * 3, width, seed)
    pieces = ndimage.label(field < np.quantile(field, 0.25))[0]
    voxels: Array = pieces == 1 + np.bincount(pieces.ravel())[1:].argmax()
    return voxels


def porous(side: int = 80, seed: int = 1) -> System:
    """Pressure in winding pores, fixed on two faces."""
    matrix, points = cubes(side, side, side)
    pores = foam(side, 1.0, seed).ravel()
    matrix, points = matrix[pores][:, pores], points[pores]
    closed = matrix - sparse.diags(matrix @ np.ones(len(points)))
    return loaded(closed, points, on_edge(points[:, :1], side - 1))


def bone(side: int = 40, seed: int = 1) -> System:
    """Elasticity on the voxels of a foam, clamped on one face."""
    mesh = box(3, side)
    cells = mesh.cells[foam(side, 1.5, seed)[tuple((mesh.centres() * side).astype(int).T)]]
    used, numbers = np.unique(cells, return_inverse=True)
    return solid(Mesh(mesh.vertices[used], numbers.reshape(-1, 8), 3, False), 1, 2)


def rescaled(spread: float = 2.0, signs: bool = False, cells: int = 64, seed: int = 1) -> System:
    """Cubic Poisson with each unknown in a unit of its own. Its near-null vector is exact."""
    system, random = poisson(box(2, cells), 3), np.random.default_rng(seed)
    units = spread ** random.random(len(system.rhs))
    units *= random.choice([-1, 1], len(units)) if signs else 1
    matrix = (sparse.diags(units) @ system.matrix @ sparse.diags(units)).tocsr()
    return System(matrix, system.rhs, system.points, near_null=1 / units[:, None])


def hierarchical(degree: int = 4, cells: int = 48, dimension: int = 2) -> System:
    """Poisson in a basis of hat functions and integrated Legendre bubbles."""
    cell = Space(box(1, 1), degree)
    nodes = 2 * cell.points[cell.cells[0], 0] - 1
    bubbles = [
        legendre.legval(nodes, legendre.legint(np.eye(degree)[k], lbnd=-1))
        for k in range(1, degree)
    ]
    change = np.column_stack([(1 - nodes) / 2, *bubbles, (1 + nodes) / 2])
    rows = np.arange(cells)[:, None] * degree + np.arange(degree + 1)
    line, line_mass = (
        scatter(change.T @ cell.cell_matrices(form) @ change, rows) for form in (diffusion(), mass)
    )
    terms = (
        [line if axis == along else line_mass for axis in range(dimension)]
        for along in range(dimension)
    )
    matrix = sum(reduce(partial(sparse.kron, format="csr"), term) for term in terms)
    points = lattice(dimension, cells * degree + 1) / (cells * degree)
    return loaded(matrix, points, on_edge(points))


def plate(side: int = 160) -> System:
    """The biharmonic equation of a clamped plate, by the 13-point stencil."""
    second, inside = (
        sparse.diags([1.0, -2, 1], [0, -1, -2], (side + 2, side)),
        sparse.eye(side + 2, side, -1),
    )
    laplacian = sparse.kron(second, inside) + sparse.kron(inside, second)
    return loaded(laplacian.T @ laplacian, lattice(2, side) / side)


def lifted(conductivity: float = 100.0, cells: int = 64) -> System:
    """Quadratic Poisson whose Dirichlet rows, and not their columns, are those of the identity."""
    space = Space(box(2, cells), 2)
    free = loaded(conductivity * space.matrix(diffusion()), space.points)
    load = np.where(space.boundary, 1 + space.points[:, 0], free.rhs)
    return replace(free.zeroed(space.boundary, 1.0, columns=False), rhs=load)


def rigid_body_modes(points: Array) -> Array:
    """Three translations and three rotations, with interleaved components."""
    rotations = np.cross(np.eye(3)[:, None], points - points.mean(axis=0)).reshape(3, -1)
    return np.column_stack([np.tile(np.eye(3), (len(points), 1)), rotations.T])


def rotated_frames(cells: int = 20, seed: int = 1) -> System:
    """Elasticity whose boundary nodes each have axes of their own, with its modes in those."""
    system = solid(box(3, cells), 1, 2)
    turned = on_edge(system.points) & (system.points[:, 2] > 0)
    frames = np.tile(np.eye(3), (len(turned), 1, 1))
    frames[turned] = np.linalg.qr(
        np.random.default_rng(seed).standard_normal((turned.sum(), 3, 3))
    )[0]
    turn = sparse.bsr_matrix((frames, np.arange(len(frames)), np.arange(len(frames) + 1)))
    matrix = (turn @ system.matrix.tobsr((3, 3)) @ turn.T).tocsr()
    return replace(system, matrix=matrix, near_null=turn @ rigid_body_modes(system.points))


MISLEADING: dict[str, Maker] = {
    make.__name__: make
    for make in (
        crossed,
        helix,
        long_bar,
        beam,
        diagonal_points,
        hub,
        porous,
        bone,
        rescaled,
        hierarchical,
        plate,
        lifted,
        rotated_frames,
    )
}
