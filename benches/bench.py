"""Setup plus solve, beside the peers. Contenders take turns, and each keeps its best run."""

import argparse
import re
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from statistics import geometric_mean

from matplotlib.figure import Figure

from testbed.problems import BENCHMARK, cached
from testbed.run import Result, describe, solve

from .contenders import CONTENDERS, OURS, PEERS
from .report import Row, markdown, output, publish, write_csv

# A peer is run again only while it is this close to the fastest one.
CONTENTION = 1.6


@dataclass(frozen=True)
class Record:
    system: str
    unknowns: int
    ranks: int
    contender: str
    iterations: int
    setup: float
    solve: float
    seconds: float
    matmults: float
    megabytes: float
    """The peak that setup and solve add, on the fullest rank."""


Race = dict[str, Record]


def race(name: str, ranks: int, contenders: list[str], repeats: int) -> Race:
    """The contenders that reach the true residual."""
    system = cached(name, BENCHMARK[name])
    best: dict[str, Result] = {}
    product = float("inf")
    for repeat in range(repeats):
        for contender in contenders if repeat == 0 else list(best):
            fastest = min((best[peer].seconds for peer in best if peer in PEERS), default=0)
            is_quoted = contender in OURS or contender == "gamg"
            if repeat > 0 and not is_quoted and best[contender].seconds > CONTENTION * fastest:
                continue
            print(f"{name}, {ranks} rank(s), run {repeat + 1}, {contender}: ", end="", flush=True)
            try:
                result = solve(system, CONTENDERS[contender], ranks, timeout=600)
            except RuntimeError as error:
                print(f"failed\n{error}")
                continue
            print(f"{result.seconds:.2f} s" if result.converged else "did not converge")
            product = min(product, result["product"])
            if result.converged and result.seconds <= best.get(contender, result).seconds:
                best[contender] = result
    return {
        contender: Record(
            name,
            describe(system)["rows"],
            ranks,
            contender,
            result["iterations"],
            round(result["setup"], 3),
            round(result["solve"], 3),
            round(result.seconds, 3),
            round(result.seconds / product, 1),
            round(result["memory"] / 1e6, 1),
        )
        for contender, result in best.items()
    }


def fastest_peer(results: Race) -> Record:
    return min((results[peer] for peer in results if peer in PEERS), key=lambda r: r.seconds)


def ratios(results: Race) -> dict[str, float]:
    """How many times better r3mg is, or for memory what share it takes."""
    ours, peer = results["r3mg"], fastest_peer(results)
    figures = {"lead over it": peer.seconds / ours.seconds}
    # The option is only a limit: a processor without AVX-512 runs AVX2 under it.
    for contender, heading in (("r3mg-avx2", "with AVX2"), ("r3mg-avx512", "AVX-512 allowed")):
        if contender in results:
            figures[heading] = peer.seconds / results[contender].seconds
    if "gamg" in results:
        figures["lead over GAMG"] = results["gamg"].seconds / ours.seconds
        figures["memory / GAMG's"] = ours.megabytes / results["gamg"].megabytes
    return figures


def summary(races: list[Race]) -> str:
    names = [name for name in ratios(races[0]) if all(name in ratios(each) for each in races)]
    rows: list[Row] = []
    for results in races:
        ours, peer = results["r3mg"], fastest_peer(results)
        rows.append(
            {
                "system": ours.system,
                "unknowns": ours.unknowns,
                "iterations": ours.iterations,
                "r3mg (s)": f"{ours.seconds:.2f}",
                "MatMults": round(ours.matmults),
                "fastest peer": peer.contender,
                **{name: f"{ratios(results)[name]:.2f}" for name in names},
            }
        )
    means = {name: f"{geometric_mean(ratios(each)[name] for each in races):.2f}" for name in names}
    return markdown([*rows, dict.fromkeys(rows[0], "") | {"system": "geometric mean"} | means])


def plot(races: list[Race]) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    axes = figure.subplots()
    series = {
        "r3mg": [results["r3mg"] for results in races],
        "fastest peer, tuned or not": [fastest_peer(results) for results in races],
    }
    if all("gamg" in results for results in races):
        series["default GAMG"] = [results["gamg"] for results in races]
    colours = ["#d95f02", "#55708d", "#bcc7d3"]
    for offset, (label, records) in enumerate(series.items()):
        places = [place + 0.28 * (offset - 1) for place in range(len(races))]
        seconds = [record.seconds for record in records]
        bars = axes.bar(places, seconds, 0.28, label=label, color=colours[offset])
        axes.bar_label(bars, fmt="%.1f", fontsize=8)
    axes.set_xticks(range(len(races)), [record.system for record in series["r3mg"]])
    axes.set_ylabel(f"setup + solve on {series['r3mg'][0].ranks} rank(s), seconds")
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
