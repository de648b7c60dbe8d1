"""Where the time goes, and how near each hot kernel comes to the memory's bandwidth."""

import timeit

import numpy as np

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


def profile(name: str) -> tuple[Row, Row]:
    system = cached(name, BENCHMARK[name])
    runs = [solve(system, "-ksp_view -log_view") for _ in range(3)]
    result, bandwidth = min(runs, key=lambda run: run.seconds), read_bandwidth()
    log = {words[0]: words for line in result.output.splitlines() if (words := line.split())}
    seconds = {phase: sum(float(log[e][3]) for e in events) for phase, events in PHASES.items()}
    # The driver makes some products of its own, outside the solve.
    seconds["CG's MatMult"] *= result["iterations"] / int(log["MatMult"][1])

    # The least that each kernel must move. A visit passes over its level twice.
    levels = result.levels()
    sizes = [1e6 * float(level["memory (MB)"]) for level in levels]
    passes = [2 * int(level["visits"]) * int(log["PCApply"][1]) for level in levels]
    entries = [int(level["entries"]) for level in levels]
    transfer = 4 * float(log["PCR3MGTransfer"][5])
    moved = {
        "Galerkin": 12 * entries[0] + 16 * sum(entries[1:]) + sum(sizes),
        "smoothing": float(np.dot(sizes[:-1], passes[:-1])) - transfer,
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
