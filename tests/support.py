"""What several test files need."""

import pytest

from testbed.run import MULTIGRID, TRUE_RESIDUAL, solve

# The asymmetry that rounding may leave. Vectors are in double precision, but a block's inverse is
# rounded to single (6e-8) after an elimination that does not keep it symmetric to the last bit.
ROUNDING = 1e-7


def iterations(system, options="", ranks=1, residual=TRUE_RESIDUAL):
    """The iterations of multigrid, which must have converged in truth."""
    result = solve(system, f"{MULTIGRID} {options}", ranks)
    assert result["reason"] > 0, result.output
    assert result["residual"] < residual, result.output
    return result["iterations"]


def sweep(case):
    """A case that only `make test-all` runs."""
    return pytest.param(case, marks=pytest.mark.sweep)
