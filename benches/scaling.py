"""How the cost changes with the size, the ranks, and a repeated setup."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import mean

from testbed.problems import BENCHMARK, cached, smooth
from testbed.run import Result, describe, solve

from .report import Row, markdown, publish

REPEATS = 4
# Dimension, degree, and the unknowns of the smaller system, which is already out of cache.
GROWING = {"2d-q1": (2, 1, 1e6), "2d-q3": (2, 3, 4e5), "3d-q2": (3, 2, 2e5)}


def in_turns(runs: Sequence[tuple[Path, str, int]]) -> list[list[Result]]:
    rounds = [[solve(*run) for run in runs] for _ in range(REPEATS)]
    return [list(results) for results in zip(*rounds, strict=True)]


def fastest(results: list[Result]) -> Result:
    return min(results, key=lambda result: result.seconds)


def least(results: list[Result], figure: str) -> float:
    return float(min(result[figure] for result in results))


def growth(name: str) -> Row:
    dimension, degree, rows = GROWING[name]
    systems = [
        cached(f"{name}-{size:.0f}", partial(smooth, dimension, False, degree, True, size))
        for size in (rows, 10 * rows)
    ]
    sizes = [describe(system)["rows"] for system in systems]
    before, large, after = in_turns([(systems[size], "", 1) for size in (0, 1, 0)])
    small = before + after

    def change(cost: Callable[[Result], float]) -> str:
        """By means: only a short run can fall wholly into a quiet moment."""
        return f"{mean(map(cost, large)) / mean(map(cost, small)) * sizes[0] / sizes[1] - 1:+.0%}"

    return {
        "system": name,
        "unknowns": f"{sizes[0]} to {sizes[1]}",
        "iterations": f"{small[0]['iterations']} to {large[0]['iterations']}",
        "time per unknown": change(lambda run: run.seconds),
        "without system time": change(lambda run: run.seconds - run["system_time"]),
        "memory per unknown": change(lambda run: run["memory"]),
    }


def ranks_and_reuse(name: str) -> Row:
    system = cached(name, BENCHMARK[name])
    again = "-again 1 -pc_r3mg_reuse_interpolation"
    one, two, reusing = in_turns([(system, "", 1), (system, "", 2), (system, again, 1)])
    repeated = least(reusing, "setup_again")
    return {
        "system": name,
        "speed-up on 2 ranks": f"{fastest(one).seconds / fastest(two).seconds:.2f}",
        "reused setup / first": f"{repeated / least(reusing, 'setup'):.2f}",
        "/ one without the option": f"{repeated / least(one, 'setup'):.2f}",
        "memory for reuse": f"{least(reusing, 'memory') / least(one, 'memory') - 1:+.0%}",
    }


def main() -> None:
    tables = []
    for measure, names in ((ranks_and_reuse, list(BENCHMARK)), (growth, list(GROWING))):
        rows = []
        for name in names:
            rows.append(measure(name))
            print(*rows[-1].values(), flush=True)
        tables.append(markdown(rows))
    publish("scaling.md", "\n\n".join(tables))


if __name__ == "__main__":
    main()
