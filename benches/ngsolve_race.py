"""NGSolve's H1 elements on tetrahedra, on one thread: setup plus CG to 1e-8."""

import time
from collections.abc import Callable
from typing import Any

import ngsolve as ng
from netgen.occ import unit_cube

import r3mg.ngsolve

from .report import Row, markdown, publish

# The mesh sizes that give each order about 100 000 unknowns.
SIZES = {2: 0.04, 3: 0.06, 4: 0.08, 5: 0.1}


def race(order: int) -> Row:
    space = ng.H1(ng.Mesh(unit_cube.GenerateMesh(maxh=SIZES[order])), order=order, dirichlet=".*")
    u, v = space.TnT()
    form, other = (ng.BilinearForm(ng.grad(u) * ng.grad(v) * ng.dx) for _ in range(2))
    load, start = ng.LinearForm(v * ng.dx).Assemble().vec, time.perf_counter()
    form.Assemble()
    assembly = time.perf_counter() - start

    def bddc() -> Any:
        preconditioner = ng.Preconditioner(other, "bddc")
        other.Assemble()
        return preconditioner

    alone = {"near_null": None, "degree": None, "threads": 1}
    makers: dict[str, Callable[[], Any]] = {
        "r3mg.ngsolve": lambda: r3mg.ngsolve.Preconditioner(form, threads=1),
        "the matrix alone": lambda: r3mg.ngsolve.Preconditioner(form, **alone),
        "that, with direct never": lambda: r3mg.ngsolve.Preconditioner(
            form, direct="never", **alone
        ),
        "Jacobi": lambda: form.mat.CreateSmoother(space.FreeDofs()),
        "BDDC": bddc,
    }
    row: dict[str, object] = {"order": order, "unknowns": space.ndof}
    for title, make in makers.items():
        # BDDC is built during an assembly of its own.
        start = time.perf_counter() + (assembly if make is bddc else 0)
        preconditioner = make()
        solver = ng.CGSolver(form.mat, preconditioner, tol=1e-8, maxiter=5000)
        (solver * load).Evaluate()
        row[title] = f"{time.perf_counter() - start:.2f} ({solver.GetSteps()})"
    print(*row.values(), flush=True)
    return row


if __name__ == "__main__":
    publish(
        "ngsolve.md", f"Seconds, and iterations:\n\n{markdown([race(order) for order in SIZES])}"
    )
