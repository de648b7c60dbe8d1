"""Setup plus solve, beside the peers. Contenders take turns, and each keeps its best run."""

import argparse
import re
from collections.abc import Container, Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from statistics import geometric_mean

from matplotlib.figure import Figure

from testbed import low_order
from testbed.assemble import Space
from testbed.problems import BENCHMARK, BENCHMARK_ELEMENTS, cached
from testbed.run import Result, describe, solve
from testbed.system import write_matrix

from .contenders import BLACK_BOXES, CONTENDERS, HAND_BUILT, OURS, PEERS
from .report import Row, markdown, output, publish, write_csv

# A peer is run again only while it is this close to the fastest of its kind.
CONTENTION = 1.6


@dataclass(frozen=True)
class Record:
    system: str
    unknowns: int
    ranks: int
    contender: str
    runs: int
    iterations: int
    setup: float
    solve: float
    seconds: float
    further: float
    """Seconds for one more solve with the same matrix."""
    matmults: float
    megabytes: float
    """The peak that setup and solve add, on the fullest rank."""


Race = dict[str, Record]


def prepare(name: str) -> tuple[Path, set[str]]:
    """A system, with the matrices that the hand-built methods need, and the flags that lack one."""
    system, (mesh, degree) = cached(name, BENCHMARK[name]), BENCHMARK_ELEMENTS[name]()
    lacking = set()
    for flag, make, applies in (
        ("-p_multigrid", low_order.interpolation, degree > 1),
        ("-low_order", low_order.refined, degree > 1 and not mesh.simplex),
    ):
        path = system / f"{make.__name__}.bin"
        if not applies:
            lacking.add(flag)
        elif not path.exists():
            write_matrix(path.with_suffix(".partial"), make(Space(mesh, degree)))
            path.with_suffix(".partial").rename(path)
    return system, lacking


def is_contending(contender: str, runs: dict[str, list[Result]]) -> bool:
    """Whether more runs could change a figure that is quoted."""
    best = {name: min(run.seconds for run in results) for name, results in runs.items()}
    group = BLACK_BOXES if contender in BLACK_BOXES else PEERS
    rivals = [seconds for name, seconds in best.items() if name in group]
    return contender in OURS or best[contender] <= CONTENTION * min(rivals)


def race(name: str, ranks: int, contenders: list[str], repeats: int) -> Race:
    """The contenders that reach the true residual."""
    system, lacking = prepare(name)
    runs: dict[str, list[Result]] = {}
    entered = [each for each in contenders if CONTENDERS[each].split()[0] not in lacking]
    for repeat in range(repeats):
        for contender in entered:
            print(f"{name}, {ranks} rank(s), run {repeat + 1}, {contender}: ", end="", flush=True)
            try:
                result = solve(system, f"{CONTENDERS[contender]} -further", ranks, timeout=600)
            except RuntimeError as error:
                print(f"failed\n{error}")
                continue
            print(f"{result.seconds:.2f} s" if result.converged else "did not converge")
            if result.converged:
                runs.setdefault(contender, []).append(result)
        entered = [contender for contender in runs if is_contending(contender, runs)]
    product = min((run["product"] for results in runs.values() for run in results), default=1)

    def record(contender: str, results: list[Result]) -> Record:
        best = min(results, key=lambda result: result.seconds)
        return Record(
            name,
            describe(system)["rows"],
            ranks,
            contender,
            len(results),
            best["iterations"],
            round(best["setup"], 3),
            round(best["solve"], 3),
            round(best.seconds, 3),
            round(min(result["solve_further"] for result in results), 3),
            round(best.seconds / product, 1),
            round(best["memory"] / 1e6, 1),
        )

    return {contender: record(contender, results) for contender, results in runs.items()}


def fastest(results: Race, group: Container[str]) -> Record | None:
    members = [record for name, record in results.items() if name in group]
    return min(members, key=lambda record: record.seconds, default=None)


def ratios(results: Race) -> dict[str, float]:
    """How many times as fast r3mg is, or for memory what share it takes."""
    ours, box = results["r3mg"], fastest(results, BLACK_BOXES)
    peers = [record for name, record in results.items() if name in PEERS]
    figures = {}
    for contender, heading in zip(OURS, ("lead", "in double", "without points"), strict=True):
        if box and contender in results:
            figures[heading] = box.seconds / results[contender].seconds
    figures["lead over all"] = min(peer.seconds for peer in peers) / ours.seconds
    figures["in a further solve"] = min(peer.further for peer in peers) / ours.further
    if "gamg" in results:
        figures["memory / GAMG's"] = ours.megabytes / results["gamg"].megabytes
    return figures


def summary(races: list[Race]) -> str:
    names = [name for name in ratios(races[0]) if all(name in ratios(each) for each in races)]
    rows: list[Row] = []
    for results in races:
        ours, box, hand = (
            results["r3mg"],
            fastest(results, BLACK_BOXES),
            fastest(results, HAND_BUILT),
        )
        rows.append(
            {
                "system": ours.system,
                "unknowns": ours.unknowns,
                "iterations": ours.iterations,
                "r3mg (s)": f"{ours.seconds:.2f}",
                "MatMults": round(ours.matmults),
                "best black box": box.contender if box else "",
                "best hand-built": hand.contender if hand else "",
                **{name: f"{ratios(results)[name]:.2f}" for name in names},
            }
        )
    means = {name: f"{geometric_mean(ratios(each)[name] for each in races):.2f}" for name in names}
    return markdown([*rows, dict.fromkeys(rows[0], "") | {"system": "geometric mean"} | means])


def plot(races: list[Race]) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    axes = figure.subplots()
    groups: dict[str, Container[str]] = {
        "r3mg": ["r3mg"],
        "best hand-built method": HAND_BUILT,
        "best black box, tuned or not": BLACK_BOXES,
    }
    colours = ["#d95f02", "#55708d", "#bcc7d3"]
    for offset, (label, group) in enumerate(groups.items()):
        records = [fastest(results, group) for results in races]
        places = [place + 0.28 * (offset - 1) for place, record in enumerate(records) if record]
        seconds = [record.seconds for record in records if record]
        bars = axes.bar(places, seconds, 0.28, label=label, color=colours[offset])
        axes.bar_label(bars, fmt="%.1f", fontsize=8)
    axes.set_xticks(range(len(races)), [results["r3mg"].system for results in races])
    axes.set_ylabel(f"setup + solve on {races[0]['r3mg'].ranks} rank(s), seconds")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(output("bench.png"), dpi=110)


def matching(pattern: str, names: Iterable[str]) -> list[str]:
    matches = [name for name in names if re.fullmatch(pattern.replace(",", "|"), name)]
    if not matches:
        raise SystemExit(f"{pattern} matches none of: {', '.join(names)}")
    return matches


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", default=".*", help="names or patterns, between commas")
    parser.add_argument("--contenders", default=".*", help="likewise")
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    contenders = matching(arguments.contenders, CONTENDERS)
    rows: list[Row] = []
    summaries = []
    for ranks in arguments.ranks:
        races = []
        for name in matching(arguments.systems, BENCHMARK):
            results = race(name, ranks, contenders, arguments.repeats)
            if not results:
                raise SystemExit(f"no contender solved {name}")
            rows += map(asdict, results.values())
            write_csv(output("bench.csv"), rows)
            if "r3mg" in results and results.keys() & PEERS.keys():
                races.append(results)
        if races:
            summaries.append(f"On {ranks} rank(s):\n\n{summary(races)}")
        if races and ranks == arguments.ranks[0]:
            plot(races)
    publish("bench.md", "\n\n".join([markdown(rows), *summaries]))


if __name__ == "__main__":
    main()
