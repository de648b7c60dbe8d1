"""Agglomeration multigrid for high-order finite elements.

`preconditioner` and `solve` serve SciPy's sparse matrices. For PETSc, import `r3mg.petsc` or
`r3mg.dolfinx`.
"""

from importlib.metadata import version as _version

from ._preconditioner import Preconditioner, preconditioner
from ._solve import Report, solve

__all__ = ["Preconditioner", "Report", "preconditioner", "solve"]
__version__ = _version("r3mg")
