"""`r3mg.solve` on two threads, against two solves at once, and beside PARDISO."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from statistics import geometric_mean

import r3mg
from testbed.problems import BENCHMARK

from .report import Row, markdown, publish
from .timing import best_times, pardiso, system

# PARDISO takes minutes on some of the others.
FACTORISED = ["2d-q3", "2d-p3"]


def race(name: str) -> tuple[float, float, Row]:
    own = system(name)

    def solve(threads: int) -> None:
        if not r3mg.solve(own.matrix, own.rhs, own.points, threads=threads)[1].converged:
            raise RuntimeError(f"{name} did not converge")

    with ThreadPoolExecutor(2) as pool:
        one, two, pair = best_times(
            {
                "one": partial(solve, 1),
                "two": partial(solve, 2),
                "pair": lambda: list(pool.map(solve, [1, 1])),
            }
        ).values()
    peers = {str(n): partial(pardiso, own.matrix, own.rhs, n) for n in (1, 2) if name in FACTORISED}
    row = {
        "system": name,
        "1 thread (s)": f"{one:.2f}",
        "2 threads (s)": f"{two:.2f}",
        "speed-up": f"{one / two:.2f}",
        "of two solves at once": f"{2 * one / pair:.2f}",
        "PARDISO, 1 and 2 (s)": ", ".join(
            f"{seconds:.2f}" for seconds in best_times(peers, 1).values()
        ),
    }
    print(*row.values(), flush=True)
    return one / two, 2 * one / pair, row


def main() -> None:
    gains, possible, rows = zip(*map(race, BENCHMARK), strict=True)
    gain, most = geometric_mean(gains), geometric_mean(possible)
    # Amdahl's law, with two cores worth `most` of one. All that threads add counts as serial.
    serial = min(1.0, max(0.0, (1 / gain - 1 / most) / (1 - 1 / most)))
    foretold = ", ".join(
        f"{1 / (serial + (1 - serial) / cores):.1f} on {cores}" for cores in (16, 64)
    )
    publish(
        "threads.md",
        f"{markdown(rows)}\n\n"
        f"Speed-up {gain:.2f}, which is {gain / most:.0%} of the machine's {most:.2f}.\n"
        f"A serial share of {serial:.0%} would explain that, and foretells {foretold} cores.",
    )


if __name__ == "__main__":
    main()
