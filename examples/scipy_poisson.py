"""The five-point Laplacian in SciPy: a whole solve, and r3mg inside SciPy's own method."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

import r3mg

side = 500
line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side))
A, b = sparse.kronsum(line, line, "csr"), np.ones(side**2)

x, report = r3mg.solve(A, b)
print(report)

points = np.column_stack(np.divmod(np.arange(side**2), side))
M = r3mg.preconditioner(A, points)
print(M)
y, _ = cg(A, b, M=M, atol=0)
print(f"difference {np.linalg.norm(x - y) / np.linalg.norm(x):.1e}")
