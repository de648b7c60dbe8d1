"""The named problems that tests and benchmarks share."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from . import CACHE
from .assemble import Form, Space, diffusion, elasticity
from .cache import locked
from .element import Array
from .mesh import Mesh, box, unstructured
from .system import System, random_load

Maker = Callable[[], System]


def unconstrained(space: Space, form: Form | None = None, components: int = 1) -> System:
    matrix = space.matrix(form or diffusion(), components)
    return System(matrix, random_load(matrix.shape[0]), space.points, space.cells)


def poisson(mesh: Mesh, degree: int, form: Form | None = None) -> System:
    """Fixed on the whole boundary, rows and columns zeroed, with the random load."""
    space = Space(mesh, degree)
    return unconstrained(space, form).zeroed(space.boundary)


def clamped(mesh: Mesh, degree: int) -> System:
    """Linear elasticity, fixed at x = 0, with one point per block."""
    space = Space(mesh, degree)
    fixed = np.repeat(space.points[:, 0] < 1e-12, mesh.dimension)
    return unconstrained(space, elasticity, mesh.dimension).zeroed(fixed)


def islands(centres: Array, contrast: float = 1e6) -> Array:
    return np.where(np.sin(7.3 * np.pi * centres + 0.4).prod(axis=1) > 0.25, contrast, 1.0)


def _slits() -> System:
    space = Space(unstructured("slits", 1 / 64), 3)
    return unconstrained(space).zeroed(space.points[:, 1] < 1e-12)


def boundary_layer(points: Array) -> Array:
    """Grades the last coordinate so that cell heights span three decades."""
    return np.column_stack([points[:, :-1], (1000 ** points[:, -1] - 1) / 999])


# Each with the most iterations that it may take.
HARD: dict[str, tuple[Maker, int]] = {
    "jumps-2d-p3": (lambda: poisson(unstructured("square", 1 / 96), 3, diffusion(islands)), 12),
    "jumps-3d-q2": (lambda: poisson(box(3, 20), 2, diffusion(islands)), 10),
    "jumps-3d-p2": (lambda: poisson(unstructured("cube", 1 / 20), 2, diffusion(islands)), 21),
    "slits-2d-p3": (_slits, 23),
    "anisotropic-2d-q3": (lambda: poisson(box(2, 96), 3, diffusion(tensor=np.diag([1, 1e-3]))), 12),
    "anisotropic-3d-q2": (
        lambda: poisson(box(3, 20), 2, diffusion(tensor=np.diag([1, 1, 1e-3]))),
        11,
    ),
    "boundary-layer-2d-q3": (lambda: poisson(box(2, 96).mapped(boundary_layer), 3), 11),
    "corner-2d-p3": (lambda: poisson(unstructured("corner", 1 / 8), 3), 15),
    "triangles-p6": (lambda: poisson(unstructured("square", 1 / 40), 6), 22),
    "tetrahedra-p5": (lambda: poisson(unstructured("cube", 1 / 8), 5), 23),
    "elasticity-3d-q2": (lambda: clamped(box(3, 12), 2), 14),
    "elasticity-2d-p3": (lambda: clamped(unstructured("square", 1 / 64), 3), 16),
}

BENCHMARK_ELEMENTS: dict[str, Callable[[], tuple[Mesh, int]]] = {
    "2d-q1": lambda: (box(2, 1024), 1),
    "2d-q3": lambda: (box(2, 256), 3),
    "2d-p3": lambda: (unstructured("square", 1 / 323), 3),
    "2d-q8": lambda: (box(2, 64), 8),
    "3d-q2": lambda: (box(3, 32), 2),
    "3d-q3": lambda: (box(3, 20), 3),
    "3d-q4": lambda: (box(3, 16), 4),
    "3d-p3": lambda: (unstructured("cube", 1 / 25), 3),
    "ventricle-q2": lambda: (unstructured("ventricle", 0.055), 2),
}
BENCHMARK: dict[str, Maker] = {
    name: partial(lambda make: poisson(*make()), make) for name, make in BENCHMARK_ELEMENTS.items()
}

# Dimension, whether the cells are simplices, and the highest degree.
FAMILIES = [(2, False, 8), (2, True, 4), (3, False, 6), (3, True, 3)]


def smooth(dimension: int, simplex: bool, degree: int, structured: bool, rows: float) -> System:
    """Poisson's equation on the unit box, with about this many rows."""
    per_side = rows ** (1 / dimension) / degree
    if structured:
        return poisson(box(dimension, max(2, round(per_side)), simplex), degree)
    geometry, fineness = {
        (2, True): ("square", 0.93),
        (2, False): ("square-quads", 0.95),
        (3, True): ("cube", 1.05),
        (3, False): ("cube-hexahedra", 0.36),
    }[dimension, simplex]
    # Gmsh takes many minutes to pair a million triangles, so large meshes come from refinement.
    refinements = 0
    while dimension == 2 and not simplex and per_side > 200 * 2**refinements:
        refinements += 1
    cells = max(1, round(per_side * fineness / 2**refinements))
    # Even counts let it pair them all.
    mesh = unstructured(geometry, 1 / (cells + cells % 2 * (dimension == 2)))
    return poisson(mesh.refined(refinements), degree)


def smooth_family(rows: float, entries: float = 1e8) -> dict[str, Maker]:
    """Every element and kind of mesh, with about `rows` rows, or fewer to stay near `entries`."""
    family: dict[str, Maker] = {}
    for dimension, simplex, highest in FAMILIES:
        for degree in range(1, highest + 1):
            size = min(rows, entries / (degree + 2) ** dimension / (0.7 if simplex else 1))
            for structured in (True, False):
                name = f"{dimension}d-{'qp'[simplex]}{degree}-{'grid' if structured else 'gmsh'}"
                family[name] = partial(smooth, dimension, simplex, degree, structured, size)
    return family


def cached(name: str, make: Maker) -> Path:
    """The directory of a system's files, which are made only once."""
    directory = CACHE / "systems" / name
    with locked(directory):
        return directory if (directory / "system.json").exists() else make().write(directory)
