"""Where the time goes, and how near each hot kernel comes to the memory's bandwidth."""

import timeit

import numpy as np
from numpy.typing import NDArray

from testbed.problems import BENCHMARK, cached
from testbed.run import solve

from .report import Row, markdown, publish

PHASES = {
    "tree": ["PCR3MGSurvey", "PCR3MGTree", "PCR3MGProlong"],
    "Galerkin": ["PCR3MGGalerkin"],
    "smoothing": ["PCR3MGSmooth"],
    "transfer": ["PCR3MGTransfer"],
    "CG's MatMult": ["MatMult"],
}


def read_bandwidth() -> float:
    """Bytes a second, for one core reading a gigabyte in order."""
    numbers = np.ones(2**27)
    return numbers.nbytes / min(timeit.repeat(lambda: numbers @ numbers, number=1, repeat=5))


def column(levels: list[dict[str, str]], heading: str) -> NDArray[np.float64]:
    return np.array([float(level[heading]) for level in levels])


def smoothed_bytes(levels: list[dict[str, str]], cycles: int, transferred: float) -> float:
    """Each step, down and up, reads all of its level but the prolongation."""
    fine, coarse = levels[:-1], levels[1:]
    halves = 2 * cycles * column(fine, "visits")
    # The table has no size for the prolongations, so share out what the transfers have read.
    weights = column(fine, "rows") * column(coarse, "rows") / column(coarse, "agglomerates")
    prolongations = weights * transferred / (weights @ halves)
    sizes = 1e6 * column(fine, "memory (MB)") - prolongations
    return float(sizes @ (halves * column(fine, "steps")))


def profile(name: str) -> tuple[Row, Row]:
    system = cached(name, BENCHMARK[name])
    runs = [solve(system, "-ksp_view -log_view") for _ in range(3)]
    result, bandwidth = min(runs, key=lambda run: run.seconds), read_bandwidth()
    log = {words[0]: words for line in result.output.splitlines() if (words := line.split())}
    seconds = {phase: sum(float(log[e][3]) for e in events) for phase, events in PHASES.items()}
    # The driver makes some products of its own, outside the solve.
    seconds["CG's MatMult"] *= result["iterations"] / int(log["MatMult"][1])

    # The least that each kernel must move. A transfer makes two flops of each four bytes it reads.
    levels = result.levels()
    entries, transfer = column(levels, "entries"), 2 * float(log["PCR3MGTransfer"][5])
    moved = {
        "Galerkin": 12 * entries[0]
        + 16 * entries[1:].sum()
        + 1e6 * column(levels, "memory (MB)").sum(),
        "smoothing": smoothed_bytes(levels, int(log["PCApply"][1]), transfer),
        "transfer": transfer,
        "CG's MatMult": 12 * entries[0] * result["iterations"],
    }
    shares = {phase: f"{time / result.seconds:.0%}" for phase, time in seconds.items()}
    rates = {phase: f"{moved[phase] / seconds[phase] / bandwidth:.0%}" for phase in moved}
    return {"system": name, **shares}, {"system": name, **rates, "GB/s": round(bandwidth / 1e9, 1)}


def main() -> None:
    shares, rates = zip(*map(profile, BENCHMARK), strict=True)
    tables = f"Share of the time:\n\n{markdown(shares)}\n\nShare of the bandwidth:\n\n"
    publish("phases.md", tables + markdown(rates))


if __name__ == "__main__":
    main()
