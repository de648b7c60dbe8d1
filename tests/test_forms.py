"""The same system in the forms that other codes give it: at most 3 iterations more than clean."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import sparse
from support import ROUNDING, iterations, sweep

from testbed.assemble import Space, convection, diffusion, elasticity, mass
from testbed.mesh import Mesh, box, unstructured
from testbed.problems import poisson, unconstrained
from testbed.run import TRUE_RESIDUAL, solve
from testbed.system import System, random_load

MESHES = {
    "2d-p3": lambda: (unstructured("square", 1 / 48), 3),
    "2d-q2": lambda: (box(2, 96), 2),
    "3d-q2": lambda: (box(3, 14), 2),
}


class Base:
    def __init__(self, name):
        self.space = Space(*MESHES[name]())
        self.fixed, self.points = self.space.boundary, self.space.points
        self.free = unconstrained(self.space)
        self.clean = self.free.zeroed(self.fixed)
        self.counts = {}

    def clean_iterations(self, store, ranks):
        if ranks not in self.counts:
            self.counts[ranks] = iterations(store(self.clean), ranks=ranks)
        return self.counts[ranks]

    def with_matrix(self, matrix):
        return replace(self.free, matrix=sparse.csr_matrix(matrix)).zeroed(self.fixed)

    def penalised(self, penalty):
        return replace(self.clean, matrix=self.free.matrix + sparse.diags(penalty * self.fixed))

    def rows_zeroed(self):
        values = np.where(self.fixed, 1 + self.points[:, 0], self.free.rhs)
        return replace(self.free.zeroed(self.fixed, 1.0, columns=False), rhs=values)

    def scaled(self, factor):
        return replace(self.clean, matrix=factor * self.clean.matrix)

    def moved(self, function):
        return replace(self.clean, points=function(self.points))

    def pruned(self):
        matrix = self.clean.matrix.copy()
        matrix.eliminate_zeros()
        return replace(self.clean, matrix=matrix)

    def bodies(self, shift):
        matrix = sparse.block_diag([self.clean.matrix, 3 * self.clean.matrix], "csr")
        points = np.vstack([self.points, self.points + shift])
        return System(matrix, np.tile(self.clean.rhs, 2), points)


base = cache(Base)

FORMS = {
    "eliminated": (lambda b: b.clean.selected(np.flatnonzero(~b.fixed)), ""),
    "diagonal 1": (lambda b: b.free.zeroed(b.fixed, 1.0), ""),
    "diagonal 1e-12": (lambda b: b.free.zeroed(b.fixed, 1e-12), ""),
    "diagonal 1e12": (lambda b: b.free.zeroed(b.fixed, 1e12), ""),
    "diagonal -1": (lambda b: b.free.zeroed(b.fixed, -1.0), ""),
    "penalty 1e9": (lambda b: b.penalised(1e9), ""),
    "penalty 1e30": (lambda b: b.penalised(1e30), ""),
    "rows alone zeroed": (Base.rows_zeroed, ""),
    "one side fixed": (lambda b: b.free.zeroed(b.points[:, 0] < 1e-12), ""),
    "pure Neumann": (lambda b: b.free, "-null_space"),
    "pure Neumann, sparse solver": (lambda b: b.free, "-null_space -pc_r3mg_levels 3"),
    "mass dominated": (lambda b: b.with_matrix(b.free.matrix + 1e8 * b.space.matrix(mass)), ""),
    "baij": (lambda b: b.clean, "-mat_type baij"),
    "sbaij": (lambda b: b.clean, "-mat_type sbaij"),
    "no stored zeros": (Base.pruned, ""),
    "random order": (
        lambda b: b.clean.selected(np.random.default_rng(2).permutation(len(b.fixed))),
        "",
    ),
    "negated": (lambda b: b.scaled(-1), ""),
    "other operator": (
        lambda b: replace(
            b.clean, operator=b.with_matrix(b.free.matrix + 5 * b.space.matrix(mass)).matrix
        ),
        "",
    ),
    "entries 1e-45": (lambda b: b.scaled(1e-45), ""),
    "entries 1e45": (lambda b: b.scaled(1e45), ""),
    "nanometres": (lambda b: b.moved(lambda x: 1e-9 * x), ""),
    "offset 5e6": (lambda b: b.moved(lambda x: x + 5e6), ""),
    "distant bodies": (lambda b: b.bodies(100.0), ""),
    "touching bodies": (lambda b: b.bodies(np.eye(b.points.shape[1])[0]), ""),
    "coincident bodies": (lambda b: b.bodies(0.0), ""),
}


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("mesh", ["2d-p3", sweep("2d-q2"), sweep("3d-q2")])
def test_form(store, mesh, form, ranks):
    make, options = FORMS[form]
    count = iterations(store(make(base(mesh))), options, ranks)
    assert count <= base(mesh).clean_iterations(store, ranks) + 3


def tilted(points):
    return points @ np.array([[0.6, 0.64, 0.48], [-0.8, 0.48, 0.36]])


def rolled(points):
    angle = 5 * points[:, 0]
    return np.column_stack([np.cos(angle) / 5, np.sin(angle) / 5, points[:, 1]])


def bulged(points):
    return np.column_stack([points, 0.2 * np.sin(np.pi * points).prod(axis=1)])


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("shape", [tilted, rolled, bulged])
@pytest.mark.parametrize("name", ["2d-p3", "2d-q2"])
def test_surface(store, name, shape, ranks):
    mesh, degree = MESHES[name]()
    count = iterations(store(poisson(mesh.mapped(shape), degree)), ranks=ranks)
    assert count <= base(name).clean_iterations(store, ranks) + 3


def matching(points, wanted):
    """The row of `points` at each of the `wanted` places."""
    rows = {tuple(point): row for row, point in enumerate(np.rint(points * 1e8))}
    return np.array([rows[tuple(point)] for point in np.rint(wanted * 1e8)])


def selection(columns, size):
    count = len(columns)
    return sparse.csr_matrix((np.ones(count), (np.arange(count), columns)), (count, size))


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("name", ["2d-q2", "3d-q2"])
def test_periodic(store, name, ranks):
    b = base(name)
    copies = np.flatnonzero(b.points[:, 0] > 1 - 1e-12)
    originals = matching(b.points, b.points[copies] - np.eye(b.points.shape[1])[0])
    system = b.free.constrained(copies, selection(originals, len(b.points)))
    system = system.zeroed(np.abs(b.points[:, 1] - 0.5) > 0.5 - 1e-12)
    result = solve(store(system), "-ksp_view", ranks)
    assert result.converged and "look wrong" not in result.output
    assert result["iterations"] <= b.clean_iterations(store, ranks) + 3


@pytest.mark.parametrize("ranks", [1, 3])
def test_hanging_nodes(store, ranks):
    """Q1 on a square whose right half is twice as fine."""

    def half(count, right):
        mesh = box(2, count)
        return mesh, mesh.cells[(mesh.vertices[mesh.cells].mean(axis=1)[:, 0] > 0.5) == right]

    (coarse, left), (fine, right) = half(96, False), half(192, True)
    cells = np.vstack([matching(fine.vertices, coarse.vertices)[left], right])
    space = Space(Mesh(fine.vertices, cells, 2, False), 1)
    x, y = space.points.T
    hanging = np.flatnonzero(np.isclose(x, 0.5) & (np.rint(192 * y) % 2 == 1))
    ends = [matching(space.points, space.points[hanging] + [0, side / 192]) for side in (-1, 1)]
    weights = sum(selection(end, len(x)) for end in ends) / 2
    boundary = np.abs(space.points - 0.5).max(axis=1) > 0.5 - 1e-12
    system = unconstrained(space).constrained(hanging, weights).zeroed(boundary)
    clean = iterations(store(poisson(fine, 1)), ranks=ranks)
    assert iterations(store(system), ranks=ranks) <= clean + 3


class Solid:
    def __init__(self, dimension):
        space = Space(box(dimension, {2: 48, 3: 9}[dimension]), 2)
        self.dimension, self.space = dimension, space
        self.free = unconstrained(space, elasticity, dimension)
        self.clean = self.free.zeroed(np.repeat(space.boundary, dimension))
        self.per_row = replace(self.clean, points=np.repeat(space.points, dimension, axis=0))
        self.rows = np.arange(len(self.clean.rhs))
        self.named = replace(self.per_row, components=self.rows % dimension)
        self.stacking = np.argsort(self.rows % dimension, kind="stable")

    def sliding(self):
        """On one side only the normal component is fixed."""
        inside = np.abs(self.space.points[:, 1:] - 0.5).max(axis=1) < 0.5 - 1e-12
        slides = inside & (self.space.points[:, 0] < 1e-12)
        tangential = np.repeat(slides, self.dimension) & (self.rows % self.dimension > 0)
        return np.repeat(self.space.boundary, self.dimension) & ~tangential


solid = cache(Solid)

VECTOR_FORMS = {
    "block size": (lambda s: s.clean, "-block_size {}"),
    "baij": (lambda s: s.clean, "-block_size {} -mat_type baij"),
    "sbaij": (lambda s: s.clean, "-block_size {} -mat_type sbaij"),
    "point per row": (lambda s: s.per_row, ""),
    "by component": (lambda s: s.per_row.selected(s.stacking), ""),
    "by component, named": (lambda s: s.named.selected(s.stacking), ""),
    "shuffled, named": (
        lambda s: s.named.selected(np.random.default_rng(3).permutation(s.rows)),
        "",
    ),
    "one component fixed": (lambda s: s.free.zeroed(s.sliding()), ""),
    "one component eliminated": (
        lambda s: replace(s.free, points=s.per_row.points).selected(np.flatnonzero(~s.sliding())),
        "",
    ),
}


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("form", VECTOR_FORMS)
@pytest.mark.parametrize("dimension", [2, sweep(3)])
def test_vector_form(store, dimension, form, ranks):
    make, options = VECTOR_FORMS[form]
    count = iterations(store(make(solid(dimension))), options.format(dimension), ranks)
    assert count <= iterations(store(solid(dimension).clean), ranks=ranks) + 3


def test_components_one_after_another_with_one_point_per_block(store):
    s = solid(3)
    system = replace(s.per_row.selected(s.stacking), points=s.space.points)
    assert iterations(store(system)) <= iterations(store(s.clean)) + 3


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("preset", ["fast", "reference"])
@pytest.mark.parametrize("columns", [True, False])
def test_weak_convection(store, columns, preset, ranks):
    b = base("2d-p3")
    flow = convection(np.array([10.0, 5.0]))
    matrix = b.space.matrix(lambda batch: diffusion()(batch) + flow(batch))
    system = System(matrix, random_load(len(b.fixed)), b.points).zeroed(b.fixed, columns=columns)
    options = f"-ksp_type gmres -ksp_pc_side right -pc_r3mg_preset {preset} -check"
    result = solve(store(system), options, ranks)
    assert result["residual"] < TRUE_RESIDUAL and result["iterations"] <= 21
    assert result["transpose_error"] < ROUNDING < 1e-4 < result["asymmetry"]
