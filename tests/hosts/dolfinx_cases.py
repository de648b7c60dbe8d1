"""Solves with each kind of DOLFINx problem, in its old and new releases, and prints the views."""

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc

import r3mg.dolfinx

IS_OLD = dolfinx.__version__.startswith("0.5.")
CG = {"ksp_type": "cg", "ksp_rtol": 1e-8, "ksp_norm_type": "unpreconditioned", "pc_type": "r3mg"}
# Some of these are small enough to factorise, which would need no points.
CG["pc_r3mg_direct"] = "never"
SQUARE = mesh.create_unit_square(MPI.COMM_WORLD, 24, 24)


def space(domain, *fields):
    """Each field is a family, a degree and a number of components."""
    if IS_OLD:
        scalars = [(ufl.FiniteElement(f, domain.ufl_cell(), p), n) for f, p, n in fields]
        parts = [ufl.VectorElement(part, dim=n) if n > 1 else part for part, n in scalars]
        return fem.FunctionSpace(domain, ufl.MixedElement(parts) if fields[1:] else parts[0])
    from basix.ufl import element, mixed_element

    cell = domain.basix_cell()
    parts = [element(f, cell, p, shape=(n,) if n > 1 else None) for f, p, n in fields]
    return fem.functionspace(domain, mixed_element(parts) if fields[1:] else parts[0])


def forms(V, extra=lambda u, v: 0):
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    load = ufl.sin(5 * x[0]) * (sum(v[k] for k in range(len(v))) if v.ufl_shape else v)
    return (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u, v)) * ufl.dx + extra(
        u, v
    ), load * ufl.dx


def linear(a, L, options=CG, **more):
    more |= {} if IS_OLD else {"petsc_options_prefix": "case_"}
    return petsc.LinearProblem(a, L, petsc_options=options, **more)


def report(name, ksp):
    PETSc.Sys.Print(f"case {name}: {ksp.getIterationNumber()} {ksp.getConvergedReason()}")
    ksp.view()


def solve(name, problem):
    r3mg.dolfinx.attach(problem)
    problem.solve()
    report(name, problem.solver)


def use_r3mg_on_splits(pc):
    for ksp in pc.getFieldSplitSubKSP():
        ksp.getPC().setType("r3mg")


def penalty(u, v):
    n, h = ufl.FacetNormal(SQUARE), 1 / 24
    jumps = ufl.jump(u, n), ufl.jump(v, n)
    fluxes = ufl.dot(ufl.avg(ufl.grad(u)), jumps[1]) + ufl.dot(ufl.avg(ufl.grad(v)), jumps[0])
    return (20 / h * ufl.dot(*jumps) - fluxes) * ufl.dS


scalar, vector = space(SQUARE, ("Lagrange", 3, 1)), space(SQUARE, ("Lagrange", 2, 2))
mixed = space(SQUARE, ("Lagrange", 2, 2), ("Lagrange", 3, 1))
solve("scalar", linear(*forms(scalar)))
solve("vector", linear(*forms(vector)))
solve("mixed", linear(*forms(mixed)))
solve("discontinuous", linear(*forms(space(SQUARE, ("DG", 2, 1)), penalty)))

SPLIT = CG | {"pc_type": "fieldsplit", "pc_fieldsplit_type": "additive"}
problem = linear(*forms(mixed), SPLIT)
first, end = problem.A.getOwnershipRange()
for index in range(2):
    rows = np.sort(np.ravel(mixed.sub(index).collapse()[1])).astype(PETSc.IntType)
    split = PETSc.IS().createGeneral(first + rows[rows < end - first], comm=SQUARE.comm)
    problem.solver.getPC().setFieldSplitIS((str(index), split))
use_r3mg_on_splits(problem.solver.getPC())
solve("split", problem)

unknown, test = fem.Function(scalar), ufl.TestFunction(scalar)
a, L = forms(scalar)
F = ufl.action(a, unknown) + unknown**3 * test * ufl.dx - 10 * L
if IS_OLD:
    from dolfinx.nls.petsc import NewtonSolver

    problem = petsc.NonlinearProblem(F, unknown)
    newton = NewtonSolver(SQUARE.comm, problem)
    newton.krylov_solver.setType("cg")
    newton.krylov_solver.getPC().setType("r3mg")
    r3mg.dolfinx.attach(problem, newton)
    newton.solve(unknown)
    report("nonlinear", newton.krylov_solver)
else:
    problem = petsc.NonlinearProblem(F, unknown, petsc_options_prefix="case_", petsc_options=CG)
    r3mg.dolfinx.attach(problem)
    problem.solve()
    report("nonlinear", problem.solver.getKSP())

    (a0, L0), (a1, L1) = forms(vector), forms(scalar)
    solve("blocks", linear([[a0, None], [None, a1]], [L0, L1], kind="mpi"))
    problem = linear([[a0, None], [None, a1]], [L0, L1], SPLIT, kind="nest")
    use_r3mg_on_splits(problem.solver.getPC())
    solve("nest", problem)

beam = mesh.create_box(MPI.COMM_WORLD, [np.zeros(3), np.array([20.0, 1, 1])], [80, 4, 4])
V = space(beam, ("Lagrange", 2, 3))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
stiffness = 2 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + 1.5 * ufl.div(u) * ufl.div(v)
wall = fem.dirichletbc(np.zeros(3), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
solve("beam", linear(stiffness * ufl.dx, v[2] * ufl.dx, bcs=[wall]))
