"""Poisson's equation in DOLFINx, by r3mg and by BoomerAMG, without r3mg's Python package.

PETSC_OPTIONS="-dll_append /path/to/libr3mg.so" python3 dolfinx_poisson.py [cells a side]
"""

import sys

import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 16
cube = mesh.create_unit_cube(MPI.COMM_WORLD, cells, cells, cells)
# Newer releases call it `functionspace`.
space = getattr(fem, "functionspace", fem.FunctionSpace)(cube, ("Lagrange", 3))
cube.topology.create_connectivity(2, 3)
boundary = fem.locate_dofs_topological(space, 2, mesh.exterior_facet_indices(cube.topology))
fixed = [fem.dirichletbc(PETSc.ScalarType(0), boundary, space)]
u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
matrix = petsc.assemble_matrix(fem.form(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx), bcs=fixed)
matrix.assemble()
rhs = petsc.assemble_vector(fem.form(v * ufl.dx))
rhs.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
petsc.set_bc(rhs, fixed)

solutions = []
for name in "r3mg", "hypre":
    start = MPI.Wtime()
    ksp = PETSc.KSP().create(cube.comm)
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setTolerances(rtol=1e-8)
    ksp.getPC().setType(name)
    ksp.setFromOptions()
    if name == "r3mg":
        # The owned points come first, and the ghosts after them.
        owned = space.dofmap.index_map.size_local
        ksp.getPC().setCoordinates(space.tabulate_dof_coordinates()[:owned, : cube.geometry.dim])
    solutions.append(matrix.createVecRight())
    ksp.solve(rhs, solutions[-1])
    seconds = MPI.Wtime() - start
    PETSc.Sys.Print(f"{name} {ksp.getIterationNumber()} iterations {seconds:.2f} s")

difference = (solutions[0] - solutions[1]).norm() / solutions[0].norm()
PETSc.Sys.Print(f"{rhs.getSize()} unknowns, difference {difference:.1e}")
