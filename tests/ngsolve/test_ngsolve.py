"""NGSolve's hierarchical elements."""

import ngsolve as ng
import pytest
from netgen.occ import unit_cube, unit_square

import r3mg.ngsolve


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize(
    ("shape", "size", "order", "most"),
    [(unit_square, 0.02, 2, 17), (unit_square, 0.04, 5, 16), (unit_cube, 0.12, 3, 21)],
)
def test_cg_gets_the_direct_solvers_answer(shape, size, order, most, symmetric):
    space = ng.H1(ng.Mesh(shape.GenerateMesh(maxh=size)), order=order, dirichlet="left")
    u, v = space.TnT()
    form = ng.BilinearForm(
        ng.grad(u) * ng.grad(v) * ng.dx, symmetric=symmetric, symmetric_storage=symmetric
    ).Assemble()
    load = ng.LinearForm(v * ng.dx).Assemble().vec
    solver = ng.CGSolver(form.mat, r3mg.ngsolve.Preconditioner(form, direct="never"), tol=1e-8)
    exact = (form.mat.Inverse(space.FreeDofs(), "sparsecholesky") * load).Evaluate()
    assert (solver * load - exact).Evaluate().Norm() < 1e-6 * exact.Norm()
    assert solver.GetSteps() <= most


def test_the_transpose_of_a_symmetric_preconditioner_is_itself():
    space = ng.H1(ng.Mesh(unit_square.GenerateMesh(maxh=0.05)), order=2, dirichlet="left")
    u, v = space.TnT()
    pre = r3mg.ngsolve.Preconditioner(ng.BilinearForm(ng.grad(u) * ng.grad(v) * ng.dx).Assemble())
    load = ng.LinearForm(v * ng.dx).Assemble().vec
    applied = (pre * load).Evaluate()
    assert (pre.T * load - applied).Evaluate().Norm() < 1e-6 * applied.Norm()


@pytest.mark.parametrize(
    ("shape", "size", "order", "most"),
    [(unit_square, 0.04, 2, 25), (unit_cube, 0.1, 0, 16), (unit_cube, 0.2, 2, 50)],
)
def test_edge_elements(shape, size, order, most):
    space = ng.HCurl(ng.Mesh(shape.GenerateMesh(maxh=size)), order=order, dirichlet="left")
    u, v = space.TnT()
    form = ng.BilinearForm((ng.curl(u) * ng.curl(v) + 1e-2 * u * v) * ng.dx).Assemble()
    load = ng.LinearForm(ng.sin(5 * ng.x + ng.y) * v[0] * ng.dx).Assemble().vec
    solver = ng.CGSolver(form.mat, r3mg.ngsolve.Preconditioner(form, direct="never"), tol=1e-8)
    exact = (form.mat.Inverse(space.FreeDofs(), "sparsecholesky") * load).Evaluate()
    assert (solver * load - exact).Evaluate().Norm() < 1e-6 * exact.Norm()
    assert solver.GetSteps() <= most
