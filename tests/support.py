"""What several test files need."""

from testbed.run import TRUE_RESIDUAL, solve


def iterations(system, options="", ranks=1, residual=TRUE_RESIDUAL):
    """The iterations of a solve, which must have converged in truth."""
    result = solve(system, options, ranks)
    assert result["reason"] > 0, result.output
    assert result["residual"] < residual, result.output
    return result["iterations"]
