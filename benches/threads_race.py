"""`r3mg.solve` on two threads, against two solves at once, and beside AMGCL and PARDISO."""

import ctypes
import multiprocessing
import time
from functools import cache, partial
from statistics import geometric_mean, mean

import pyamgcl

import r3mg
from testbed.problems import BENCHMARK

from .pardiso import factorise_and_solve
from .report import Row, markdown, publish
from .timing import best_times, system

# PARDISO takes minutes on some of the others.
FACTORISED = ["2d-q3", "2d-p3"]
# With SPAI-0, these beat AMGCL's Gauss-Seidel, ILU(0) and Chebyshev smoothers.
COARSENINGS = ["smoothed_aggregation", "aggregation"]

loaded = cache(system)


def solve(name: str, threads: int) -> float:
    """Returns the seconds for which one of two threads did not run."""
    own, clock, used = loaded(name), time.perf_counter(), time.process_time()
    if not r3mg.solve(own.matrix, own.rhs, own.points, threads=threads)[1].converged:
        raise RuntimeError(f"{name} did not converge")
    return 2 * (time.perf_counter() - clock) - (time.process_time() - used)


def amgcl(name: str, threads: int, coarsening: str) -> None:
    own = loaded(name)
    ctypes.CDLL("libgomp.so.1").omp_set_num_threads(threads)
    hierarchy = pyamgcl.amg(own.matrix, {"relax.type": "spai0", "coarsening.type": coarsening})
    solver = pyamgcl.solver(hierarchy, {"type": "cg", "tol": 1e-8, "maxiter": 2000})
    solver(own.rhs)
    if not solver.error <= 1e-8:
        raise RuntimeError(f"AMGCL did not converge on {name}")


def best_amgcl(name: str) -> list[float]:
    """On one thread and on two, with the coarsening that is faster on two."""
    two = best_times({each: partial(amgcl, name, 2, each) for each in COARSENINGS}, 1)
    best = min(two, key=lambda each: two[each])
    again = best_times({str(n): partial(amgcl, name, n, best) for n in (1, 2)}, 1)
    return [again["1"], min(again["2"], two[best])]


def race(name: str) -> tuple[float, float, float, Row]:
    loaded.cache_clear()
    own = loaded(name)
    alone: list[float] = []
    with multiprocessing.get_context("fork").Pool(2) as pool:
        one, two, pair = best_times(
            {
                "one": partial(solve, name, 1),
                "two": lambda: alone.append(solve(name, 2)),
                "pair": lambda: pool.starmap(solve, 2 * [(name, 1)], 1),
            }
        ).values()
    peers = {
        str(n): partial(factorise_and_solve, own.matrix, own.rhs, n)
        for n in (1, 2)
        if name in FACTORISED
    }
    row = {
        "system": name,
        "1 thread (s)": f"{one:.2f}",
        "2 threads (s)": f"{two:.2f}",
        "speed-up": f"{one / two:.2f}",
        "of two solves at once": f"{2 * one / pair:.2f}",
        "serial share": f"{min(alone) / one:.0%}",
        "AMGCL, 1 and 2 (s)": ", ".join(f"{seconds:.2f}" for seconds in best_amgcl(name)),
        "PARDISO, 1 and 2 (s)": ", ".join(
            f"{seconds:.2f}" for seconds in best_times(peers, 1).values()
        ),
    }
    print(*row.values(), flush=True)
    return one / two, 2 * one / pair, min(alone) / one, row


def main() -> None:
    gains, possible, shares, rows = zip(*map(race, BENCHMARK), strict=True)
    gain, most, serial = geometric_mean(gains), geometric_mean(possible), mean(shares)
    bounds = ", ".join(
        f"{1 / (serial + (1 - serial) / cores):.1f} on {cores}" for cores in (16, 64)
    )
    publish(
        "threads.md",
        f"{markdown(rows)}\n\n"
        f"Speed-up {gain:.2f}, which is {gain / most:.0%} of the machine's {most:.2f}.\n"
        f"The serial share is {serial:.0%}, so Amdahl's law allows at most {bounds} cores.",
    )


if __name__ == "__main__":
    main()
