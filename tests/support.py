"""What several test files need."""

from testbed.run import solve


def iterations(system, options="", ranks=1, residual=3e-8):
    """The iterations of a solve, which must have converged in truth."""
    result = solve(system, options, ranks)
    assert result["reason"] > 0, result.output
    assert result["residual"] < residual, result.output
    return result["iterations"]
