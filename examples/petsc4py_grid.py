"""The five-point Laplacian from petsc4py, with the coordinates passed by hand.

python3 petsc4py_grid.py -dll_append /path/to/libr3mg.so

With the Python package, `import r3mg.petsc` takes the place of that option.
"""

import sys

import numpy as np
import petsc4py

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402  (it must follow init)

side = 200
matrix = PETSc.Mat().createAIJ(side * side, nnz=(5, 2))
rows = range(*matrix.getOwnershipRange())
for row in rows:
    j, i = divmod(row, side)
    matrix[row, row] = 4
    for x, y in (i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1):
        if 0 <= x < side and 0 <= y < side:
            matrix[row, y * side + x] = -1
matrix.assemble()
solution, rhs = matrix.createVecs()
rhs.set(1)

ksp = PETSc.KSP().create()
ksp.setOperators(matrix)
ksp.setType("cg")
ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
ksp.setTolerances(rtol=1e-8)
ksp.getPC().setType("r3mg")
ksp.setFromOptions()
ksp.getPC().setCoordinates(np.array([divmod(row, side) for row in rows], dtype=float))
ksp.solve(rhs, solution)

residual = (rhs - matrix * solution).norm() / rhs.norm()
PETSc.Sys.Print(f"{ksp.getIterationNumber()} iterations, relative residual {residual:.1e}")
