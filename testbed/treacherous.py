"""Systems that a solver can get wrong without noticing, or that can take too much memory."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu
from scipy.spatial import cKDTree

from . import schemes
from .assemble import Space, diffusion, mass
from .element import Array
from .field import loaded, noise
from .mesh import box
from .misleading import cubes
from .system import System, random_load


def exact(system: System) -> Array:
    """By SuperLU, at unit diagonal."""
    units = abs(system.matrix.diagonal()) ** -0.5
    scaled = in_units(system, units)
    factor = splu(scaled.matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    solution: Array = units * factor.solve(scaled.rhs)
    return solution


def robin(penalty: float, cells: int = 64) -> System:
    """Poisson with a unit source, and the value 1 on one side by a penalty on an integral."""
    space, edge = Space(box(2, cells), 1), Space(box(1, cells), 1)
    side = np.flatnonzero(space.points[:, 0] == 0)
    side = side[np.argsort(space.points[side, 1])][np.argsort(np.argsort(edge.points[:, 0]))]
    trace = sparse.eye(len(space.points), format="csr")[side]
    boundary = penalty * trace.T @ edge.matrix(mass) @ trace
    load = (space.matrix(mass) + boundary) @ np.ones(len(space.points))
    return System((space.matrix(diffusion()) + boundary).tocsr(), load, space.points)


def penalised(penalty: float, cells: int = 32) -> System:
    """Quadratic Poisson with boundary values that are not zero, by a penalty on the diagonal."""
    space = Space(box(2, cells), 2)
    weights = penalty * space.boundary
    load = space.matrix(mass) @ np.ones(len(weights)) + weights * (1 + space.points[:, 0])
    return System((space.matrix(diffusion()) + sparse.diags(weights)).tocsr(), load, space.points)


def tied(penalty: float, cells: int = 32) -> System:
    """Likewise, with a penalty that holds two far unknowns one apart."""
    system = penalised(1e3, cells)
    rows = len(system.rhs)
    ends = np.array([rows // 3]), np.array([2 * rows // 3 + 7])
    tie = schemes.links(*ends, np.array([penalty]), rows)
    load = system.rhs + tie @ (np.arange(rows) == ends[0][0])
    return replace(system, matrix=system.matrix + tie, rhs=load)


def in_units(system: System, units: Array) -> System:
    """The same problem, whose solution is the old one over the `units`."""
    matrix = (sparse.diags(units) @ system.matrix @ sparse.diags(units)).tocsr()
    return replace(system, matrix=matrix, rhs=units * system.rhs)


def closed_box(shape: tuple[int, ...], contrast: float = 0.0, seed: int = 1) -> System:
    """Pressure between closed walls, under a balanced load."""
    density = np.exp(contrast * noise(shape, 3, seed))
    system = loaded(*schemes.finite_volumes([1.0] * len(shape), [density] * len(shape)))
    return replace(system, rhs=system.rhs - system.rhs.mean())


def rounded(system: System, digits: int | None = None) -> System:
    """With its entries in single precision, or with this many decimal digits."""
    matrix = system.matrix.copy()
    if digits:
        matrix.data = np.array([float(f"{entry:.{digits}g}") for entry in matrix.data])
    else:
        matrix.data = matrix.data.astype(np.float32).astype(float)
    return replace(system, matrix=matrix)


def scattered_islands(rows: int = 20_000, seed: int = 1) -> System:
    """A random geometric graph with hundreds of bodies and empty rows, under a balanced load."""
    points = np.random.default_rng(seed).random((rows, 2))
    pairs = cKDTree(points).query_pairs((5 / np.pi / rows) ** 0.5, output_type="ndarray")
    matrix = schemes.links(pairs[:, 0], pairs[:, 1], np.ones(len(pairs)), rows)
    body, load = connected_components(matrix)[1], random_load(rows)
    return System(matrix, load - (np.bincount(body, load) / np.bincount(body))[body], points)


def grounded_grid(*shape: int) -> System:
    matrix, points = cubes(*shape)
    return loaded(matrix + sparse.diags(2.0 * len(shape) - matrix.diagonal()), points)


def mixed_nodes(side: int = 12) -> System:
    """A cube with six unknowns at each node, beside a long chain with one."""
    nodes = sparse.kron(grounded_grid(side, side, side).matrix, np.eye(6) + 0.1)
    matrix = sparse.block_diag([nodes, grounded_grid(15 * side**3).matrix])
    return loaded(matrix, np.zeros((matrix.shape[0], 1)))


def skewed(system: System, skew: float) -> System:
    matrix = system.matrix
    return replace(system, matrix=matrix + skew * (sparse.triu(matrix) - sparse.tril(matrix)))


def expander(rows: int = 20_000, seed: int = 0) -> System:
    """Three random links at each node, with weights over many decades, and unlike units."""
    random = np.random.default_rng(seed)
    ends = np.tile(np.arange(rows), 3), np.concatenate([random.permutation(rows) for _ in range(3)])
    links = schemes.links(*ends, np.exp(3 * random.normal(size=3 * rows)), rows)
    system = loaded(links + 1e-3 * sparse.eye(rows), np.zeros((rows, 1)))
    return in_units(system, np.exp(random.normal(size=rows)))


def normal_equations(rows: int = 20_000, seed: int = 0) -> System:
    """Those of a least-squares problem with three random entries in each equation."""
    random, count = np.random.default_rng(seed), 6 * rows
    places = np.arange(count) // 3, random.integers(0, rows, count)
    design = sparse.csr_matrix((random.normal(size=count), places), (2 * rows, rows))
    return loaded(design.T @ design + 1e-3 * sparse.eye(rows), np.zeros((rows, 1)))
