"""Solves for Nédélec elements in DOLFINx's old and new releases."""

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
COMM, HEXAHEDRON = MPI.COMM_WORLD, mesh.CellType.hexahedron

for name, domain, family, degree in [
    ("triangles", mesh.create_unit_square(COMM, 24, 24), "N1curl", 3),
    ("tetrahedra", mesh.create_unit_cube(COMM, 6, 6, 6), "N1curl", 2),
    ("hexahedra", mesh.create_unit_cube(COMM, 10, 10, 10, HEXAHEDRON), "NCE", 1),
]:
    V = (fem.FunctionSpace if IS_OLD else fem.functionspace)(domain, (family, degree))
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    exact.interpolate(lambda x, axes=domain.geometry.dim: np.sin(9 * x + 7 * x.sum(axis=0))[:axes])
    a = (ufl.inner(ufl.curl(u), ufl.curl(v)) + ufl.inner(u, v)) * ufl.dx
    wall = mesh.locate_entities_boundary(domain, domain.topology.dim - 1, lambda x: x[0] < 1e-9)
    fixed = fem.dirichletbc(exact, fem.locate_dofs_topological(V, domain.topology.dim - 1, wall))
    more = {} if IS_OLD else {"petsc_options_prefix": "case_"}
    problem = petsc.LinearProblem(a, ufl.action(a, exact), bcs=[fixed], petsc_options=CG, **more)
    r3mg.dolfinx.attach(problem)
    error = COMM.allreduce(abs(problem.solve().x.array - exact.x.array).max(), MPI.MAX)
    size = COMM.allreduce(abs(exact.x.array).max(), MPI.MAX)
    PETSc.Sys.Print("case", name, problem.solver.getIterationNumber(), error / size)
