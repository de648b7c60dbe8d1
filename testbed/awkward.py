"""Systems whose graphs are awkward to make coordinates up from."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from .assemble import Space, diffusion, mass
from .element import lattice
from .field import loaded, noise
from .mesh import box
from .problems import Maker, poisson
from .schemes import links, patchwork
from .system import System


def side_by_side(parts: list[System]) -> System:
    """Uncoupled bodies. Their points are padded to three dimensions."""
    points = [
        np.pad(part.points, [(0, 0), (0, 3 - part.points.shape[1])]) + 2 * place
        for place, part in enumerate(parts)
    ]
    matrix = sparse.block_diag([part.matrix for part in parts], "csr")
    return System(matrix, np.concatenate([part.rhs for part in parts]), np.vstack(points))


def floating(cells: int) -> System:
    """A body with no fixed row, and a load that it can bear."""
    space = Space(box(2, cells), 2)
    system = loaded(space.matrix(diffusion()), space.points)
    return replace(system, rhs=system.rhs - system.rhs.mean())


def mixed_degrees(cells: int = 40) -> System:
    degrees = np.digitize(noise((cells, cells), 3, 1).ravel(), [-1, -0.3, 0.3, 1]) + 1
    sides = np.full(cells**2, 1 / cells)
    matrix, constraints, points = patchwork(lattice(2, cells) / cells, sides, degrees)
    fixed = (constraints.diagonal() == 0) | (points[:, 0] < 1e-9)
    return loaded(matrix + sparse.diags(1.0 * fixed), points, fixed)


def vessels(cells: int = 14, count: int = 30, length: int = 300) -> System:
    """Thin lines that wander through a cube, and exchange with its nearest nodes."""
    cube, random = poisson(box(3, cells), 2), np.random.default_rng(1)
    walks = random.random((count, 1, 3)) + np.cumsum(random.normal(0, 0.01, (count, length, 3)), 1)
    points = np.vstack([cube.points, 0.1 + 0.8 * abs(walks.reshape(-1, 3) % 2 - 1)])
    rows = len(cube.rhs) + np.arange(count * length).reshape(count, length)
    nearest = [
        np.linalg.norm(cube.points - points[row], axis=1).argmin() for row in rows[:, ::5].flat
    ]
    along = links(rows[:, 1:].ravel(), rows[:, :-1].ravel(), np.ones(rows[:, 1:].size), len(points))
    across = links(
        rows[:, ::5].ravel(), np.array(nearest), np.full(len(nearest), 0.01), len(points)
    )
    empty = sparse.csr_matrix((rows.size, rows.size))
    return loaded(sparse.block_diag([cube.matrix, empty]) + along + across, points)


def with_dense_rows(system: System, count: int = 3) -> System:
    """Adds rows that are coupled to all others, as global constraints are."""
    rows = len(system.rhs)
    border = sparse.csr_matrix(np.full((count, rows), -1e-4))
    inner = system.matrix + 1e-4 * count * sparse.eye(rows)
    matrix = sparse.bmat([[inner, border.T], [border, 2e-4 * rows * sparse.eye(count)]], "csr")
    return loaded(matrix, np.vstack([system.points, np.full((count, system.points.shape[1]), 0.5)]))


def network(rows: int, links_per_row: int, skew: float) -> System:
    """A random graph with one grounded node. With `skew` above one, a few nodes are hubs."""
    random, later = np.random.default_rng(1), np.repeat(np.arange(1, rows), links_per_row)
    earlier = (later * random.random(len(later)) ** skew).astype(int)
    matrix = links(earlier, later, np.ones(len(later)), rows)
    return loaded(matrix, random.random((rows, 3)), np.arange(rows) == rows - 1)


def lone_rows() -> System:
    lone = loaded(sparse.diags(np.linspace(1, 2, 20_000)), np.zeros((20_000, 1)))
    system = side_by_side([poisson(box(2, 70), 2), lone])
    return system.selected(np.random.default_rng(1).permutation(len(system.rhs)))


def time_step(dimension: int, cells: int, degree: int, simplex: bool, step: float) -> System:
    """Implicit Euler, with a `step` in units of the squared distance between nodes."""
    space = Space(box(dimension, cells, simplex), degree)
    matrix = space.matrix(mass) + step / (cells * degree) ** 2 * space.matrix(diffusion())
    return loaded(matrix, space.points)


AWKWARD: dict[str, Maker] = {
    "many bodies": lambda: side_by_side([poisson(box(2, n), 2) for n in range(2, 12)] * 30),
    "bodies of each dimension": lambda: side_by_side(
        [poisson(box(1, 3000), 2), poisson(box(2, 60), 2), poisson(box(3, 12), 2)]
    ),
    "floating bodies": lambda: side_by_side([floating(n) for n in (1, 2, 3, 5, 8, 30)] * 8),
    "mixed degrees": mixed_degrees,
    "vessels": vessels,
    "lone rows": lone_rows,
    "dense rows": lambda: with_dense_rows(poisson(box(2, 200), 1)),
    "random graph": lambda: network(30_000, 4, 1),
    "hubs": lambda: network(30_000, 2, 3),
    "tree": lambda: network(30_000, 1, 1),
}
