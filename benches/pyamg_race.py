"""`r3mg.solve` beside PyAMG: setup plus CG to 1e-8, the best of three runs each, in turns."""

import time
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean
from typing import Any

import numpy as np
import pyamg

import r3mg
from testbed.element import Array

from .report import Row, markdown, publish
from .timing import system

SYSTEMS = ["2d-q3", "3d-q2", "3d-p3"]


def by_r3mg(use_points: bool, matrix: Any, b: Array, points: Array) -> Array:
    return r3mg.solve(matrix, b, points if use_points else None, threads=1)[0]


def by_pyamg(build: Callable[..., Any], matrix: Any, b: Array, _: Array) -> Array:
    try:
        x: Array = build(matrix).solve(b, tol=1e-8, maxiter=500, accel="cg")
    except ValueError:
        # Classical interpolation can divide by zero at high degree.
        return np.zeros_like(b)
    return x


PYAMG = {
    "smoothed aggregation": partial(by_pyamg, pyamg.smoothed_aggregation_solver),
    "classical": partial(by_pyamg, pyamg.ruge_stuben_solver),
    "classical, direct": partial(
        by_pyamg, partial(pyamg.ruge_stuben_solver, interpolation="direct")
    ),
}
SOLVERS = {"r3mg": partial(by_r3mg, True), "r3mg without points": partial(by_r3mg, False), **PYAMG}


def race(name: str) -> dict[str, float]:
    own = system(name)
    matrix, b, points = own.matrix, own.rhs, own.points
    # PyAMG takes stored zeros for couplings.
    matrix.eliminate_zeros()
    best = dict.fromkeys(SOLVERS, float("inf"))
    for title in 3 * list(SOLVERS):
        start = time.perf_counter()
        x = SOLVERS[title](matrix, b, points)
        seconds = time.perf_counter() - start
        if np.linalg.norm(b - matrix @ x) < 3e-8 * np.linalg.norm(b):
            best[title] = min(best[title], seconds)
    return best


def main() -> None:
    rows: list[Row] = []
    leads = []
    for name in SYSTEMS:
        best = race(name)
        leads.append(min(best[title] for title in PYAMG) / best["r3mg"])
        times = {
            f"{title} (s)": f"{seconds:.2f}" if np.isfinite(seconds) else "fails"
            for title, seconds in best.items()
        }
        rows.append({"system": name, **times, "lead": f"{leads[-1]:.1f}"})
        print(*rows[-1].values(), flush=True)
    publish("pyamg.md", f"{markdown(rows)}\n\nGeometric mean: {geometric_mean(leads):.1f}")


if __name__ == "__main__":
    main()
