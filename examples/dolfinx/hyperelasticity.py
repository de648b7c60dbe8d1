"""A neo-Hookean block that sags under its weight. Usage: python hyperelasticity.py [cells]"""

import sys

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from mpi4py import MPI
from petsc4py import PETSc

import r3mg.dolfinx

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 10
cube = mesh.create_unit_cube(MPI.COMM_WORLD, cells, cells, cells)
space = fem.functionspace(cube, ("Lagrange", 2, (3,)))
wall = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
u = fem.Function(space)
F = ufl.Identity(3) + ufl.grad(u)
log_volume = ufl.ln(ufl.det(F))
density = (ufl.inner(F, F) - 3) / 2 - log_volume + 0.75 * log_volume**2 + 0.2 * u[2]

problem = NonlinearProblem(
    ufl.derivative(density * ufl.dx(degree=4), u, ufl.TestFunction(space)),
    u,
    bcs=[fem.dirichletbc(np.zeros(3), wall, space)],
    petsc_options_prefix="block_",
    petsc_options={
        "snes_error_if_not_converged": True,
        "ksp_type": "cg",
        "pc_type": "r3mg",
        # Each Newton step changes only the matrix's values.
        "pc_r3mg_reuse_interpolation": True,
    },
)
r3mg.dolfinx.attach(problem)
problem.solve()

steps, linear = problem.solver.getIterationNumber(), problem.solver.getLinearSolveIterations()
error = problem.solver.getFunctionNorm()
PETSc.Sys.Print(f"{steps} Newton steps of {linear // steps} iterations, error {error:.1e}")
