"""Many loads on one thread: together, one by one, and by PARDISO; and eigenmodes."""

from collections.abc import Callable
from functools import partial
from statistics import geometric_mean

import numpy as np
import pyamg
from scipy.sparse.linalg import lobpcg

import r3mg
from testbed.mesh import box
from testbed.problems import clamped, poisson

from .pardiso import DEFINITE, Pardiso, factorise_and_solve
from .report import Row, markdown, publish
from .timing import best_times, system

SYSTEMS = ["2d-q3", "3d-q2", "3d-p3", "elasticity-3d-q2"]


def race(name: str) -> tuple[float, Row]:
    own = system(name)
    loads = np.random.default_rng(0).standard_normal((len(own.rhs), 64))
    M, eight = (
        r3mg.preconditioner(own.matrix, own.points, threads=1, direct="never"),
        loads[:, :8].copy(),
    )
    singles = eight.T.copy()
    times = best_times(
        {"together": lambda: M.solve(eight), "apart": lambda: [M.solve(b) for b in singles]}
    )
    row: dict[str, object] = {
        "system": name,
        "8 together / apart": f"{times['together'] / times['apart']:.2f}",
    }
    for count in 1, 8, 64:
        b = loads[:, :count].copy()
        both: dict[str, Callable[[], object]] = {
            "r3mg": partial(r3mg.solve, own.matrix, b, own.points, threads=1),
            "PARDISO": partial(factorise_and_solve, own.matrix, b, 1),
        }
        row[f"{count}: r3mg, PARDISO (s)"] = ", ".join(
            f"{seconds:.2f}" for seconds in best_times(both, 1).values()
        )
    print(*row.values(), flush=True)
    return times["together"] / times["apart"], row


def substitutions() -> str:
    """One solve with a factor that is there already, on one thread and with no refinement."""
    own = clamped(box(3, 13), 2)
    M = r3mg.preconditioner(own.matrix, direct="always", threads=1, expected_solves=100)
    solver = Pardiso(own.matrix, DEFINITE)
    both = {"r3mg": lambda: M @ own.rhs, "PARDISO": lambda: solver.solve(own.rhs)}
    return f"One solve with the factor of a solid of {len(own.rhs)} unknowns: " + ", ".join(
        f"{title} {1e3 * seconds:.0f} ms" for title, seconds in best_times(both, 9).items()
    )


def eigenmodes() -> str:
    own = poisson(box(2, 80), 3)
    own = own.selected(np.flatnonzero(own.rhs))
    start = np.random.default_rng(0).standard_normal((len(own.rhs), 10))
    makers: dict[str, Callable[[], object]] = {
        "r3mg": lambda: r3mg.preconditioner(own.matrix, own.points, threads=1),
        "PyAMG": lambda: pyamg.smoothed_aggregation_solver(own.matrix).aspreconditioner(),
    }

    def modes(title: str) -> None:
        values, x = lobpcg(
            own.matrix, start.copy(), M=makers[title](), tol=1e-7, maxiter=300, largest=False
        )
        if np.linalg.norm(own.matrix @ x - x * values, axis=0).max() > 1e-6:
            raise RuntimeError(f"LOBPCG did not converge with {title}")

    times = best_times({title: partial(modes, title) for title in makers}, 2)
    return f"Ten eigenmodes of {len(start)} unknowns by LOBPCG: " + ", ".join(
        f"{title} {seconds:.2f} s" for title, seconds in times.items()
    )


def main() -> None:
    shares, rows = zip(*map(race, SYSTEMS), strict=True)
    publish(
        "loads.md",
        f"{markdown(rows)}\n\nGeometric mean: {geometric_mean(shares):.2f}\n{eigenmodes()}\n"
        f"{substitutions()}",
    )


if __name__ == "__main__":
    main()
