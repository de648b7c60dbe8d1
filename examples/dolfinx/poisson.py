"""Poisson's equation of degree 3 in a cube. Usage: python poisson.py [cells a side]"""

import sys

import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI
from petsc4py import PETSc

import r3mg.dolfinx

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 16
cube = mesh.create_unit_cube(MPI.COMM_WORLD, cells, cells, cells)
space = fem.functionspace(cube, ("Lagrange", 3))
cube.topology.create_connectivity(2, 3)
boundary = fem.locate_dofs_topological(space, 2, mesh.exterior_facet_indices(cube.topology))
u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(cube)
exact = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1]) * ufl.sin(ufl.pi * x[2])

problem = LinearProblem(
    ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
    3 * ufl.pi**2 * exact * v * ufl.dx,
    bcs=[fem.dirichletbc(0.0, boundary, space)],
    petsc_options_prefix="poisson_",
    petsc_options={"ksp_type": "cg", "ksp_rtol": 1e-8, "pc_type": "r3mg"},
)
r3mg.dolfinx.attach(problem)
solution = problem.solve()

error = cube.comm.allreduce(fem.assemble_scalar(fem.form((solution - exact) ** 2 * ufl.dx))) ** 0.5
PETSc.Sys.Print(f"{problem.solver.getIterationNumber()} iterations, error {error:.1e}")
