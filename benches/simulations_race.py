"""Whole runs on one thread: r3mg as it is, told of the solves, and afresh; PARDISO; and PyAMG.

Only the solver's own time counts. PARDISO keeps its analysis, and its factor until an update.
"""

import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyamg

import r3mg
from testbed.element import Array
from testbed.indefinite import shifted, stokes
from testbed.mesh import Mesh, box
from testbed.misleading import rigid_body_modes
from testbed.simulations import Heat, Hyperelastic, designs, drifting
from testbed.system import System

from .pardiso import COMPLEX_SYMMETRIC, DEFINITE, INDEFINITE, Pardiso
from .report import Row, markdown, publish

Run = Callable[[], tuple[float, float]]
"""It returns its seconds, and its mean iterations."""
Step = Callable[[Array, Array], tuple[Array, int]]
"""From a load and a guess to the solution and its iterations."""
STEPS = 200


def by_r3mg(M: r3mg.Preconditioner) -> Step:
    def step(b: Array, guess: Array) -> tuple[Array, int]:
        x, report = M.solve(b, x0=guess)
        if not report.converged:
            raise RuntimeError(report.failure)
        return x, report.iterations

    return step


def by_pyamg(matrix: Any, near_null: Array | None = None) -> Step:
    hierarchy = pyamg.smoothed_aggregation_solver(matrix, near_null)

    def step(b: Array, guess: Array) -> tuple[Array, int]:
        residuals: list[float] = []
        x = hierarchy.solve(b, guess, 1e-8, 1000, accel="cg", residuals=residuals)
        return x, len(residuals) - 1

    return step


def by_pardiso(solver: Pardiso) -> Step:
    return lambda b, _: (solver.solve(b), 1)


def time_steps(heat: Heat, set_up: Callable[[], Step]) -> tuple[float, float]:
    start, u, counts = time.perf_counter(), np.zeros(len(heat.points)), []
    step = set_up()
    seconds = time.perf_counter() - start
    for number in range(STEPS):
        b = heat.load(number, u)
        start = time.perf_counter()
        u, count = step(b, u)
        seconds += time.perf_counter() - start
        counts.append(count)
    return seconds, float(np.mean(counts))


def heat_runs(mesh: Mesh, has_peers: bool = True) -> tuple[int, dict[str, Run]]:
    heat = Heat(mesh, 2)
    make = partial(r3mg.preconditioner, heat.matrix, heat.points, threads=1)
    setups: dict[str, Callable[[], Step]] = {
        "r3mg": lambda: by_r3mg(make()),
        "expected_solves": lambda: by_r3mg(make(expected_solves=STEPS)),
    }
    if has_peers:
        setups["PARDISO"] = lambda: by_pardiso(Pardiso(heat.matrix, DEFINITE))
        setups["PyAMG"] = lambda: by_pyamg(heat.matrix)
    return len(heat.points), {name: partial(time_steps, heat, own) for name, own in setups.items()}


def sequence(
    systems: Sequence[System], follow: Callable[[Any, System], Any], by: Callable[[Any], Step]
) -> tuple[float, float]:
    """`follow` makes the next solver, from the last one or from None."""
    start, solver, counts = time.perf_counter(), None, []
    for system in systems:
        solver = follow(solver, system)
        counts.append(by(solver)(system.rhs, 0 * system.rhs)[1])
    return time.perf_counter() - start, float(np.mean(counts))


def sequence_runs(systems: Sequence[System], kind: int = DEFINITE) -> tuple[int, dict[str, Run]]:
    def afresh(_: Any, own: System, solves: int = 1) -> r3mg.Preconditioner:
        known = {"components": own.components, "expected_solves": solves}
        return r3mg.preconditioner(own.matrix, own.points, threads=1, **known)

    def updated(M: Any, own: System, first: Callable[[Any, System], Any]) -> Any:
        if M is None:
            return first(None, own)
        M.update(own.matrix)
        return M

    def aggregated(_: Any, own: System) -> Step:
        is_solid = len(own.points) < len(own.rhs)
        return (
            by_pyamg(own.matrix.tobsr((3, 3)), rigid_body_modes(own.points))
            if is_solid
            else by_pyamg(own.matrix)
        )

    factor = partial(updated, first=lambda _, own: Pardiso(own.matrix, kind))
    runs: dict[str, Run] = {
        "r3mg": partial(sequence, systems, partial(updated, first=afresh), by_r3mg),
        "PARDISO": partial(sequence, systems, factor, by_pardiso),
    }
    if kind == DEFINITE:
        told = partial(updated, first=partial(afresh, solves=len(systems)))
        runs["expected_solves"] = partial(sequence, systems, told, by_r3mg)
        runs["afresh"] = partial(sequence, systems, afresh, by_r3mg)
        runs["PyAMG"] = partial(sequence, systems, aggregated, lambda step: step)
    return len(systems[0].rhs), runs


def solved(matrix: Any, b: Array) -> Array:
    return Pardiso(matrix, DEFINITE).solve(b)


RUNS: dict[str, Callable[[], tuple[int, dict[str, Run]]]] = {
    "heat-3d": lambda: heat_runs(box(3, 20, simplex=True)),
    "heat-3d-large": lambda: heat_runs(box(3, 44, simplex=True), has_peers=False),
    "heat-2d": lambda: heat_runs(box(2, 180, simplex=True)),
    "newton": lambda: sequence_runs(Hyperelastic(box(3, (20, 10, 10), True), 2).tangents(solved)),
    "drift": lambda: sequence_runs(drifting(box(3, 20, simplex=True), 2, 10)),
    "topology": lambda: sequence_runs(designs((48, 20, 20), 32, solved)),
    "stokes": lambda: sequence_runs([stokes(box(3, 13, simplex=True))], INDEFINITE),
    "frequency": lambda: sequence_runs([shifted(box(3, 20, True), 2, 1e3j)], COMPLEX_SYMMETRIC),
}


def race(name: str) -> Row:
    (rows, runs), best = RUNS[name](), dict[str, tuple[float, float]]()
    # They take turns, and one that is far behind gets no more.
    for title in 3 * list(runs):
        if title not in best or best[title][0] < min(20, 3 * best["r3mg"][0]):
            best[title] = min(runs[title](), best.get(title, (np.inf, 0)))
    row: dict[str, object] = {"run": name, "unknowns": rows}
    for title in "r3mg", "expected_solves", "afresh", "PARDISO", "PyAMG":
        seconds, count = best.get(title, (0, 0))
        row[title] = (
            f"{seconds:.2f}" + (f" ({count:.1f})" if title != "PARDISO" else "") if seconds else ""
        )
    print(*row.values(), flush=True)
    return row


def main() -> None:
    rows = [race(name) for name in sys.argv[1:] or RUNS]
    publish("simulations.md", f"{markdown(rows)}\n\nSeconds, and the mean iterations of a solve.")


if __name__ == "__main__":
    main()
