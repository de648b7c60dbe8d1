"""Small systems of the kinds that users of algebraic multigrid report trouble with."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import ndimage, sparse
from scipy.spatial import cKDTree

from . import schemes
from .assemble import Batch, Space, diffusion, elasticity, scatter
from .element import Array, lattice
from .mesh import Mesh, box
from .problems import Maker, cached
from .run import TRUE_RESIDUAL
from .system import System, random_load


def loaded(matrix: sparse.spmatrix, points: Array, fixed: Array | None = None) -> System:
    """With the random load, and all rows of the `fixed` points zeroed."""
    system = System(sparse.csr_matrix(matrix), random_load(matrix.shape[0]), points)
    return (
        system if fixed is None else system.zeroed(np.repeat(fixed, len(system.rhs) // len(fixed)))
    )


def noise(shape: tuple[int, ...], width: float | tuple[int, ...], seed: int) -> Array:
    """A Gaussian random field of unit variance."""
    white = np.random.default_rng(seed).standard_normal(shape)
    field: Array = ndimage.gaussian_filter(white, width, mode="wrap")
    return (field - float(field.mean())) / float(field.std())


def shaped(mesh: Mesh, mapping: Callable[..., tuple[Array, ...]]) -> Mesh:
    return mesh.mapped(lambda points: np.column_stack(mapping(*points.T))).welded()


def solid(
    mesh: Mesh, degree: int, axis: int, young: Array | None = None, poisson_ratio: float = 0.3
) -> System:
    """Linear elasticity, clamped where the coordinate `axis` is zero."""
    space = Space(mesh, degree)
    form = partial(elasticity, poisson_ratio=poisson_ratio)
    matrix = space.matrix(form, mesh.dimension, young) / (2 + 2 * poisson_ratio)
    return loaded(matrix, space.points, space.points[:, axis] < 1e-9)


def hanging_rows(conductivity: float = 1.0, cells: int = 56, degree: int = 2) -> System:
    """Refined in patches. A hanging node's row holds its constraint, and its column is empty."""
    corners, split = lattice(2, cells) / cells, noise((cells, cells), 2, 1).ravel() > 0.3
    children = (corners[split, None] + lattice(2, 2) / (2 * cells)).reshape(-1, 2)
    sides = np.repeat([1 / cells, 0.5 / cells], [(~split).sum(), len(children)])
    matrix, constraints, points = schemes.patchwork(
        np.vstack([corners[~split], children]), sides, np.full(len(sides), degree)
    )
    matrix = conductivity * matrix + (sparse.identity(len(points)) - constraints)
    system = loaded(matrix, points, (np.minimum(points, 1 - points) < 1e-9).any(axis=1))
    return replace(system, rhs=system.rhs * (constraints.diagonal() != 0))


def splines(dimension: int = 3, spans: int = 24, degree: int = 4) -> System:
    return loaded(*schemes.b_splines(dimension, spans, degree))


def cantilever(width: int = 7) -> System:
    """Twenty times as long as it is wide, with an inner half that is 50 times as stiff."""
    mesh = shaped(box(3, (20 * width, width, width)), lambda x, y, z: (20 * x, y, z))
    return solid(mesh, 1, 0, np.where(mesh.centres()[:, 0] < 10, 50.0, 1.0))


def thin_tube(length: int = 18) -> System:
    """One Q2 cell through a wall of a hundredth of the radius."""

    def tube(s: Array, t: Array, z: Array) -> tuple[Array, ...]:
        radius, angle = 1 + 0.01 * s, 2 * np.pi * t
        return radius * np.cos(angle), radius * np.sin(angle), 3 * z

    return solid(shaped(box(3, (1, 2 * length, length)), tube), 2, 2)


def rubber(cells: int = 9) -> System:
    return solid(box(3, cells), 2, 2, poisson_ratio=0.499)


def inclusions(cells: int = 21, seed: int = 1) -> System:
    """A cube that holds 40 random balls, 1e4 times as stiff."""
    mesh = box(3, cells)
    distance = cKDTree(np.random.default_rng(seed).random((40, 3))).query(mesh.centres())[0]
    return solid(mesh, 1, 2, np.where(distance < 0.1, 1e4, 1.0))


def voids(cells: int = 18, seed: int = 1) -> System:
    """A solid with winding regions that are 1e6 times as soft, as topology optimisation makes."""
    shape = (2 * cells, cells, cells)
    mesh = shaped(box(3, shape), lambda x, y, z: (2 * x, y, z))
    is_solid = noise(shape, 2, seed)[tuple((mesh.centres() * cells).astype(int).T)] > -0.2
    return solid(mesh, 1, 0, np.where(is_solid, 1, 1e-6))


def reservoir(shape: tuple[int, ...] = (30, 70, 20), seed: int = 1) -> System:
    """Flat finite volumes in lognormal layers with channels, open in one corner column."""
    channels = np.where(abs(noise(shape, (2, 8, 0), seed + 1)) < 0.25, 1e3, 1)
    k = np.exp(2 * noise(shape, (2, 4, 0), seed)) * channels
    matrix, points = schemes.finite_volumes((20.0, 10.0, 2.0), [k, k, 0.1 * k])
    well = k.ravel() * (points[:, 0] < 20) * (points[:, 1] < 10)
    return loaded(matrix + sparse.diags(well), points)


def lognormal(
    cells: int = 180, degree: int = 1, dimension: int = 2, spread: float = 3.0, seed: int = 1
) -> System:
    """The conductivity's logarithm has this deviation, and is smoothed over one cell."""
    space = Space(box(dimension, cells), degree)
    conductivity = np.exp(spread * noise((cells,) * dimension, 1, seed)).ravel()
    return loaded(space.matrix(diffusion(), 1, conductivity), space.points, space.boundary)


def walker(side: int = 200, seed: int = 1) -> System:
    """A random walk on an image, with weights down to 1e-10 and scattered seeds."""
    image, index = noise((side, side), 3, seed).ravel(), np.arange(side**2).reshape(side, side)
    first = np.concatenate([index[:-1].ravel(), index[:, :-1].ravel()])
    second = np.concatenate([index[1:].ravel(), index[:, 1:].ravel()])
    weights = np.exp(-130 * (image[first] - image[second]) ** 2) + 1e-10
    matrix, random = schemes.links(first, second, weights, side**2), np.random.default_rng(seed + 1)
    seeds = random.random(side**2) < 1e-3
    load = -matrix @ (1.0 * seeds * (random.random(side**2) < 0.5))
    return System(matrix, load, 1.0 * lattice(2, side)).zeroed(seeds)


def field_lines(cells: int = 90) -> System:
    """Heat conduction, 1e6 times as strong along circles as across them."""

    def form(batch: Batch) -> Array:
        direction = (batch.points.mean(axis=1) - 0.5)[:, None, None, ::-1] * [-1, 1]
        along = direction / np.linalg.norm(direction, axis=3, keepdims=True) @ batch.gradients
        matrices: Array = diffusion()(batch) + (1e6 - 1) * batch.integrate(along, along)
        return matrices

    space = Space(box(2, cells), 2)
    return loaded(space.matrix(form), space.points, space.boundary)


def boundary_layer(cells: tuple[int, int] = (90, 100)) -> System:
    """A polar grid around a cylinder, whose wall cells are 3000 times as long as thick."""

    def polar(s: Array, t: Array) -> tuple[Array, ...]:
        radius = 1 + 9 * np.expm1(11 * s) / np.expm1(11)
        return radius * np.cos(2 * np.pi * t), radius * np.sin(2 * np.pi * t)

    space = Space(shaped(box(2, cells), polar), 2)
    far = space.boundary & (np.hypot(*space.points.T) > 5)
    return loaded(space.matrix(diffusion()), space.points, far)


def aquifer(cells: int = 50) -> System:
    """A sheet of 10 km by 10 km by 50 m, whose 12 layers follow hilly ground."""

    def ground(x: Array, y: Array, z: Array) -> tuple[Array, ...]:
        return 1e4 * x, 1e4 * y, 50 * z + 100 * np.sin(7 * x) * np.cos(5 * y)

    space = Space(shaped(box(3, (cells, cells, 12)), ground), 1)
    return loaded(space.matrix(diffusion()), space.points, space.points[:, 0] < 1e-6)


def finite_cell(cells: int = 90, degree: int = 2, holes: float = 4.3) -> System:
    """A perforated square immersed in a grid, integrated with a weight of 1e-8 in the holes."""
    space = Space(box(2, cells), degree)
    nodes, weights = space.element.quadrature()
    nodes, weights = (
        ((lattice(2, 4)[:, None] + nodes) / 4).reshape(-1, 2),
        np.tile(weights, 16) / 16,
    )
    where = space.mesh.vertices[space.mesh.cells[:, :1]] + nodes / cells
    inside = np.linalg.norm(where * holes % 1 - 0.5, axis=2) > 0.27
    gradients, kept = space.element.gradients(nodes), inside.any(axis=1)
    blocks = np.tensordot(
        np.where(inside, 1, 1e-8) * weights, gradients.swapaxes(1, 2) @ gradients, 1
    )
    matrix = scatter(blocks[kept], space.cells[kept], len(space.points))
    system = loaded(matrix, space.points).selected(np.flatnonzero(matrix.diagonal() > 0))
    system = replace(system, rhs=system.rhs * system.matrix.diagonal())
    return system.zeroed(system.points[:, 0] < 1e-9)


def contact(coarse: int = 18, fine: int = 23, penalty: float = 1e4) -> System:
    """Two clamped blocks with unlike meshes, pressed together by a penalty without friction."""
    lower, upper = (
        Space(box(3, (n, n, n // 2)).mapped(lambda x: x * [1, 1, 0.5]), 1) for n in (coarse, fine)
    )
    points = np.vstack([lower.points, upper.points + [0, 0, 0.5]])
    touching = np.flatnonzero(np.isclose(points[:, 2], 0.5))
    face, tied = touching[touching < len(lower.points)], touching[touching >= len(lower.points)]
    hats = np.maximum(1 - coarse * abs(points[tied, None, :2] - points[face, :2]), 0).prod(axis=2)
    gap = sparse.lil_matrix((len(tied), points.size))
    gap[:, 3 * face + 2] = -hats * (hats > 1e-9)
    gap[np.arange(len(tied)), 3 * tied + 2] = 1
    bodies = sparse.block_diag([space.matrix(elasticity, 3) / 2.6 for space in (lower, upper)])
    matrix = (bodies + penalty / fine * gap.tocsr().T @ gap.tocsr()).tobsr((3, 3))
    return loaded(matrix, points, abs(points[:, 2] - 0.5) > 0.5 - 1e-9)


def discontinuous(mesh: Mesh, degree: int) -> System:
    return loaded(*schemes.interior_penalty(mesh, degree))


def shell(cells: int = 60) -> System:
    """A clamped quarter cylinder, a hundredth of its radius thick."""
    square = box(2, cells)
    mesh = shaped(square, lambda t, s: (np.cos(np.pi / 2 * t), np.sin(np.pi / 2 * t), 2 * s))
    return loaded(schemes.mindlin_facets(mesh, 0.01), mesh.vertices, mesh.vertices[:, 2] < 1e-9)


FIELD: dict[str, Maker] = {
    "walker": walker,
    "reservoir": reservoir,
    "lognormal": lognormal,
    "finite_cell": finite_cell,
    "splines": splines,
    "inclusions": inclusions,
    "contact": contact,
    "hanging_rows": hanging_rows,
    "hanging_soft": partial(hanging_rows, 0.01),
    "interior_penalty": lambda: discontinuous(box(2, 96), 1),
    "cantilever": cantilever,
    "boundary_layer": boundary_layer,
    "aquifer": aquifer,
    "rubber": rubber,
    "thin_tube": thin_tube,
    "shell": shell,
    "field_lines": field_lines,
}


def stored(name: str) -> Path:
    return cached(name, FIELD[name])


def true_residual(name: str) -> float:
    """What the true residual may be after CG reports 1e-8. Rounding alone leaves 1e-16 times the
    condition number, which is large under high contrast or anisotropy and in thin structures."""
    ill_conditioned = (
        "jumps",
        "cantilever",
        "thin_tube",
        "shell",
        "field_lines",
        "plate",
        "helix",
        "bone",
    )
    return 1e-5 if name.startswith(ill_conditioned) else TRUE_RESIDUAL
