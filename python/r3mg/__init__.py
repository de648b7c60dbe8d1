"""Agglomeration multigrid for high-order finite elements.

`preconditioner` and `solve` serve SciPy's sparse matrices. For PETSc, import `r3mg.petsc` or
`r3mg.dolfinx`; for NGSolve, `r3mg.ngsolve`.
"""

from importlib.metadata import version as _version

from ._preconditioner import Preconditioner, preconditioner
from ._report import Report, Reports
from ._solve import solve

__all__ = ["Preconditioner", "Report", "Reports", "preconditioner", "solve"]
__version__ = _version("r3mg")
