"""Stokes flow in a channel, with r3mg on the velocities. Usage: python stokes.py [cells a side]"""

import sys

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI
from petsc4py import PETSc

import r3mg.dolfinx

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 64
square = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
V = fem.functionspace(square, ("Lagrange", 3, (2,)))
Q = fem.functionspace(square, ("Lagrange", 2))
u, v, p, q = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TrialFunction(Q), ufl.TestFunction(Q)

# Poiseuille's profile comes in on the left, and leaves freely on the right.
profile = fem.Function(V)
profile.interpolate(lambda x: (4 * x[1] * (1 - x[1]), 0 * x[0]))
fixed = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] * x[1] * (1 - x[1]), 0))
viscous = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx

problem = LinearProblem(
    [[viscous, -p * ufl.div(v) * ufl.dx], [-q * ufl.div(u) * ufl.dx, None]],
    [ufl.ZeroBaseForm((v,)), ufl.ZeroBaseForm((q,))],
    P=[[viscous, None], [None, p * q * ufl.dx]],
    bcs=[fem.dirichletbc(profile, fixed)],
    kind="nest",
    petsc_options_prefix="stokes_",
    petsc_options={
        "ksp_type": "minres",
        "ksp_rtol": 1e-9,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "additive",
    },
)
velocities, pressures = problem.solver.getPC().getFieldSplitSubKSP()
velocities.getPC().setType("r3mg")
pressures.getPC().setType("sor")
r3mg.dolfinx.attach(problem)
flow = problem.solve()[0]

error = square.comm.allreduce(abs(flow.x.array - profile.x.array).max(), MPI.MAX)
PETSc.Sys.Print(f"{problem.solver.getIterationNumber()} iterations, error {error:.1e}")
