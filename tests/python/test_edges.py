"""Edge elements of the lowest degree. The tests of DOLFINx have the higher ones."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import r3mg
from testbed.edges import maxwell
from testbed.mesh import box

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
MESHES = {"plane": box(2, 40, simplex=True), "space": box(3, 9, simplex=True)}
PLAIN = maxwell(MESHES["space"])
FIXED, G = PLAIN.system.zeroed(PLAIN.boundary), PLAIN.gradient


def check(system, most, gradient=G, **options):
    x, report = r3mg.solve(
        system.matrix, system.rhs, system.points, gradient=gradient, direct="never", **options
    )
    expected = spsolve(system.matrix.tocsc(), system.rhs)
    assert report.converged and report.iterations <= most
    assert np.linalg.norm(x - expected) < 2e-6 * np.linalg.norm(expected)


def core(mesh):
    return abs(mesh.centres() - 0.5).max(axis=1) < 0.26


@pytest.mark.parametrize("mesh", MESHES.values(), ids=MESHES)
@pytest.mark.parametrize(
    ("reluctivity", "conductivity", "most"),
    [
        ((1, 1), (1, 1), 16),
        ((1e6, 1e6), (1e4, 1e4), 16),
        ((1, 1), (1e6, 1e6), 16),
        ((1e-6, 1), (1, 1), 25),
        ((1, 1), (1e6, 1), 25),
        ((1, 1), (1e2j, 1e2j), 30),
        ((1, 1), (1e3j, 1j), 40),
    ],
)
def test_any_coefficients(mesh, reluctivity, conductivity, most):
    problem = maxwell(mesh, np.where(core(mesh), *reluctivity), np.where(core(mesh), *conductivity))
    check(problem.system.zeroed(problem.boundary), most, problem.gradient)


@pytest.mark.parametrize("mesh", MESHES.values(), ids=MESHES)
@pytest.mark.parametrize("conductivity", [0.0, 1e2, 1e2j])
def test_no_conductivity_in_the_air(mesh, conductivity):
    problem = maxwell(mesh, 1.0, conductivity * core(mesh))
    matrix = problem.system.zeroed(problem.boundary).matrix
    field = np.random.default_rng(0).standard_normal(matrix.shape[0])
    x, report = r3mg.solve(
        matrix, matrix @ field, problem.system.points, gradient=problem.gradient, direct="never"
    )
    # Only the curl is determined everywhere.
    curls, error = maxwell(mesh, 1.0, 0.0).system.matrix, x - field
    assert (
        report.converged
        and report.iterations <= 30
        and np.linalg.norm(x) < 10 * np.linalg.norm(field)
    )
    assert np.linalg.norm(curls @ error) < 1e-6 * np.linalg.norm(curls @ field)


def test_each_form_of_boundary_rows():
    whole, boundary, free = PLAIN.system, PLAIN.boundary, np.flatnonzero(~PLAIN.boundary)
    check(whole, 16)
    check(replace(whole.zeroed(boundary, 1.0, columns=False), rhs=whole.rhs), 16)
    check(replace(FIXED, matrix=whole.matrix + sparse.diags(1e20 * boundary)), 16)
    eliminated = replace(whole, matrix=whole.matrix[free][:, free], rhs=whole.rhs[free])
    check(eliminated, 16, G[free])
    inner = np.flatnonzero(abs(G).T @ boundary == 0)
    check(replace(eliminated, points=whole.points[inner]), 20, G[free][:, inner])


def test_an_interpolation_in_either_form_needs_no_points():
    axes = [sparse.diags(G @ x) @ abs(G) / 2 for x in FIXED.points.T]
    whole = sparse.hstack(axes).tocsr()[:, np.arange(3 * G.shape[1]).reshape(3, -1).T.ravel()]
    check(FIXED, 16, interpolation=axes)
    check(replace(FIXED, points=None), 16, interpolation=whole)


def test_threads_loads_updates_and_pickles():
    mesh = box(3, 21, simplex=True)
    first, second = maxwell(mesh), maxwell(mesh, 1 + mesh.centres()[:, 0], 30.0)
    M = r3mg.preconditioner(
        first.system.matrix, first.system.points, gradient=first.gradient, threads=2, direct="never"
    )
    assert "threads: 2," in str(M)
    M.update(second.system.matrix)
    expected = np.random.default_rng(0).standard_normal((M.shape[0], 3))
    for own in M, pickle.loads(pickle.dumps(M)):
        X, reports = own.solve(second.system.matrix @ expected)
        assert reports.iterations <= 18 and np.linalg.norm(X - expected) < 1e-6 * np.linalg.norm(X)


@pytest.mark.parametrize(
    ("known", "words"),
    [
        ({"gradient": G.T}, "gradient has 1000 local rows"),
        ({"gradient": G * np.nan}, "gradient is not finite"),
        ({"gradient": G, "points": FIXED.points[1:]}, "gradient has 1000 local columns"),
        ({"gradient": G, "points": None}, "give the vertices' points"),
        ({"gradient": G + G[::-1]}, "give the interpolation too"),
        ({"gradient": G, "interpolation": G}, "interpolation or the points do not fit"),
        ({"gradient": G, "interpolation": [G[1:]] * 3}, "interpolation has"),
        ({"interpolation": [G] * 3}, "no gradient"),
    ],
)
def test_bad_input_is_named(known, words):
    with pytest.raises(ValueError, match=words):
        r3mg.preconditioner(FIXED.matrix, **{"points": FIXED.points} | known)


def test_a_gradient_that_the_matrix_does_not_annihilate_is_warned_of():
    random = np.random.default_rng(0)
    turned = sparse.diags(random.choice([-1.0, 1.0], G.shape[0])) @ G
    for gradient in turned, G[random.permutation(G.shape[0])], abs(G):
        with pytest.warns(RuntimeWarning, match="annihilating the gradient"):
            r3mg.preconditioner(FIXED.matrix, FIXED.points, gradient=gradient)


@pytest.mark.parametrize(
    ("conductivity", "direct"), [(1, "always"), (-50, "auto"), (-50 + 1j, "auto")]
)
def test_a_factor_serves_if_it_is_asked_for_or_the_matrix_is_a_waves(conductivity, direct):
    system = maxwell(MESHES["space"], 1.0, conductivity).system.zeroed(PLAIN.boundary)
    x, report = r3mg.solve(system.matrix, system.rhs, system.points, gradient=G, direct=direct)
    expected = spsolve(system.matrix.tocsc(), system.rhs)
    assert report.preconditioner.levels == 1 and np.allclose(x, expected, atol=1e-5)
