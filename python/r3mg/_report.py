"""How a solve went."""

from dataclasses import dataclass, field
from math import nan

from scipy.sparse.linalg import LinearOperator


@dataclass(frozen=True)
class Report:
    """How one load fared. Residuals are Euclidean norms, relative to the right-hand side's."""

    converged: bool
    """Whether the true residual and the estimated error are within the tolerance."""
    iterations: int
    residual: float
    """The true residual of the solution."""
    setup_seconds: float
    solve_seconds: float
    """For all the loads of the call."""
    history: list[float] = field(repr=False)
    """The method's own residual, at the start and after each iteration."""
    preconditioner: LinearOperator = field(repr=False)
    """The `Preconditioner` that solved it."""
    failure: str | None = None
    """If it did not converge, the likely cause and its cure."""
    error: float = nan
    """An estimate of the solution's relative error, which is as good as the preconditioner is."""
    is_indefinite: bool = False
    """Whether the setup or the solve has shown the matrix to be indefinite."""

    def __str__(self) -> str:
        return _summary(self)


class Reports(tuple[Report, ...]):
    """A `Report` for each column. Its own attributes are those of the worst."""

    @property
    def converged(self) -> bool:
        return all(report.converged for report in self)

    @property
    def iterations(self) -> int:
        return max((report.iterations for report in self), default=0)

    @property
    def residual(self) -> float:
        return max((report.residual for report in self), default=0.0)

    @property
    def error(self) -> float:
        return max((report.error for report in self), default=0.0)

    @property
    def is_indefinite(self) -> bool:
        return any(report.is_indefinite for report in self)

    @property
    def setup_seconds(self) -> float:
        return self[0].setup_seconds if self else 0.0

    @property
    def solve_seconds(self) -> float:
        return self[0].solve_seconds if self else 0.0

    @property
    def preconditioner(self) -> LinearOperator:
        return self[0].preconditioner

    def __str__(self) -> str:
        return f"{_summary(self)}, for {len(self)} loads"


def _summary(report: Report | Reports) -> str:
    return (
        f"{'converged' if report.converged else 'did not converge'} in {report.iterations} "
        f"iterations, true relative residual {report.residual:.2e}\n"
        f"estimated relative error {report.error:.1e}"
        f"{'; the matrix is indefinite' if report.is_indefinite else ''}\n"
        f"setup {report.setup_seconds:.3f} s, solve {report.solve_seconds:.3f} s"
    )
