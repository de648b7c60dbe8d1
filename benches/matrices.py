"""r3mg's defaults beside the fastest of CHOLMOD, GAMG and BoomerAMG, on any folder of matrices.

The folder has SciPy's `.npz` files or Matrix Market's. Each solver keeps its best of three runs.
"""

import math
import sys
import tempfile
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from statistics import geometric_mean

import numpy as np
from scipy import io, sparse

from testbed.run import TRUE_RESIDUAL, Result, blocks, describe, solve
from testbed.system import System, random_load

from .contenders import DIRECT, FIELD_PEERS, OURS
from .report import Row, markdown, publish

PEERS = {
    "GAMG": [options for peer, options in FIELD_PEERS.items() if "gamg" in peer],
    "BoomerAMG": [options for peer, options in FIELD_PEERS.items() if "boomeramg" in peer],
}
# An iterative peer is stopped at this many times the direct solver's time, and a second to start.
PATIENCE = 3
PATTERNS = "*.npz", "*.mtx", "*.mtx.gz"


def attempt(system: Path, options: str, residual: float, timeout: float) -> Result | None:
    """One run, or `None` if it fails to reach the true `residual` in time."""
    try:
        result = solve(system, f"{options} {blocks(system)}", 1, timeout)
    except RuntimeError:
        return None
    return result if result["reason"] > 0 and result["residual"] < residual else None


def best_run(
    system: Path, settings: list[str], residual: float, timeout: float = 600
) -> Result | None:
    """The fastest of these settings, of which that one has three runs."""
    runs = {each: run for each in settings if (run := attempt(system, each, residual, timeout))}
    if not runs:
        return None
    best = min(runs, key=lambda each: runs[each].seconds)
    again = (attempt(system, best, residual, timeout) for _ in range(2))
    return min([runs[best], *filter(None, again)], key=lambda run: run.seconds)


def race(systems: Iterable[tuple[str, Path, str]], file: str) -> None:
    """Each system comes with its name, and with options for all solvers."""
    rows: list[Row] = []
    ratios = []
    for name, system, common in systems:
        factorised = (best_run(system, [f"{options} {common}"], 1e-3) for options in DIRECT)
        direct = next(filter(None, factorised), None)
        residual = max(TRUE_RESIDUAL, 30 * direct["residual"] if direct else 0)
        timeout = 1 + PATIENCE * direct.seconds if direct else 600
        ours = best_run(system, [f"{OURS['r3mg']} {common}"], residual)
        peers = {"CHOLMOD": direct} | {
            peer: best_run(
                system, [f"{options} {common}" for options in settings], residual, timeout
            )
            for peer, settings in PEERS.items()
        }
        fastest = min((run.seconds for run in peers.values() if run), default=math.nan)
        ratios.append(ours.seconds / fastest if ours else math.inf)
        times = {
            title: f"{1e3 * run.seconds:.0f} ({run['iterations']})" if run else "-"
            for title, run in ({"r3mg": ours} | peers).items()
        }
        rows.append(
            {
                "system": name,
                "unknowns": describe(system)["rows"],
                **times,
                "ratio": f"{ratios[-1]:.2f}",
            }
        )
        print(*rows[-1].values(), flush=True)
    mean = geometric_mean(ratio for ratio in ratios if not math.isnan(ratio))
    legend = "Milliseconds for setup plus solve, and iterations. A dash failed, or was far behind."
    publish(
        file,
        f"{legend}\n\n{markdown(rows)}\n\nr3mg over the fastest peer, geometric mean: {mean:.2f}",
    )


def read_folders(folders: list[str]) -> Iterator[tuple[str, System]]:
    """Each of their matrices by its name, with a random load."""
    for file in sorted(f for own in folders for each in PATTERNS for f in Path(own).glob(each)):
        matrix = sparse.csr_matrix(
            sparse.load_npz(file) if file.suffix == ".npz" else io.mmread(file), dtype=float
        )
        rows = matrix.shape[0]
        yield file.name.split(".")[0], System(matrix, random_load(rows), np.zeros((rows, 1)))


def stored(systems: Iterable[tuple[str, System]]) -> Iterator[tuple[str, Path, str]]:
    for name, system in systems:
        with tempfile.TemporaryDirectory() as folder:
            yield name, system.write(Path(folder) / "system"), "-no_coordinates"


def main() -> None:
    systems = read_folders(sys.argv[1:])
    if not (first := next(systems, None)):
        raise SystemExit(f"give MATRICES=folder, with files named {' or '.join(PATTERNS)}")
    race(stored(chain([first], systems)), "matrices.md")


if __name__ == "__main__":
    main()
