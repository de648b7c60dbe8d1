"""The default's time over that of the best of five other settings, on one thread.

Each system has two sizes, and a folder may add matrices. A setting is stopped once it is behind.
"""

import math
import signal
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from statistics import geometric_mean
from typing import Any

import r3mg
from testbed import field, misleading, reported, treacherous
from testbed.indefinite import two_signs
from testbed.mesh import box
from testbed.system import System

from .matrices import read_folders
from .report import Row, markdown, publish

SETTINGS: dict[str, dict[str, Any]] = {
    "default": {},
    "direct always": {"direct": "always"},
    "direct never": {"direct": "never"},
    "guess false": {"guess": False},
    "graph": {"agglomeration": "graph"},
    "learn never": {"learn": "never"},
}
# The arguments that give each system about three times its usual unknowns.
LARGER: dict[Callable[..., System], tuple[Any, ...]] = {
    field.walker: (350,),
    field.reservoir: ((44, 100, 29),),
    field.lognormal: (310,),
    field.finite_cell: (156,),
    field.splines: (3, 35),
    field.inclusions: (30,),
    field.voids: (26,),
    field.contact: (26, 33),
    field.hanging_rows: (1.0, 97),
    field.cantilever: (10,),
    field.boundary_layer: ((156, 174),),
    field.aquifer: (87,),
    field.rubber: (13,),
    field.thin_tube: (31,),
    field.shell: (104,),
    field.field_lines: (156,),
    misleading.crossed: (1e3, 350),
    misleading.helix: (120, 90_000),
    misleading.long_bar: (15_000,),
    misleading.beam: (4500,),
    misleading.diagonal_points: (350,),
    misleading.hub: (15_000, 280),
    misleading.porous: (115,),
    misleading.bone: (56,),
    misleading.rescaled: (2.0, False, 110),
    misleading.hierarchical: (4, 83),
    misleading.plate: (280,),
    misleading.lifted: (100.0, 110),
    reported.frame: (26,),
    reported.two_continua: (43,),
    reported.cloth: (104,),
    reported.design: ((52, 20, 20),),
    reported.floating_solids: (8, 12),
    treacherous.scattered_islands: (100_000,),
    treacherous.mixed_nodes: (17,),
    treacherous.expander: (60_000,),
}
SIZES: list[tuple[str, Callable[..., System], list[tuple[Any, ...]]]] = [
    *((make.__name__, make, [(), larger]) for make, larger in LARGER.items()),
    ("interior_penalty", field.discontinuous, [(box(2, n), 1) for n in (96, 166)]),
    ("penalised", treacherous.penalised, [(1e5, 80), (1e5, 140)]),
    ("robin", treacherous.robin, [(1e10, 128), (1e10, 220)]),
    ("closed_box", treacherous.closed_box, [((n, n), 1.0) for n in (200, 350)]),
    ("two_signs", two_signs, [(100, 0.0), (170, 0.0)]),
]
MAKERS: dict[str, Callable[[], System]] = {
    name + suffix: partial(make, *arguments)
    for name, make, sizes in SIZES
    for suffix, arguments in zip(("", "-larger"), sizes, strict=True)
}
WITHOUT_POINTS = "two_continua", "floating_solids", "mixed_nodes", "expander"

Solve = Callable[..., tuple[Any, Any]]


def solver(system: System, has_points: bool) -> Solve:
    points = system.points if has_points else None
    return partial(
        r3mg.solve, system.matrix, system.rhs, points, components=system.components, threads=1
    )


def solvers(folders: list[str]) -> Iterator[tuple[str, Solve]]:
    for name, make in MAKERS.items():
        yield name, solver(make(), not name.startswith(WITHOUT_POINTS))
    for name, system in read_folders(folders):
        yield name, solver(system, False)


def timed(solve: Callable[[], tuple[Any, Any]], limit: float) -> tuple[float, float, int]:
    """Its seconds, residual and iterations. The alarm stops it as Ctrl-C would."""
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_REAL, limit)
        start, report = time.perf_counter(), solve()[1]
        signal.setitimer(signal.ITIMER_REAL, 0)
        return time.perf_counter() - start, report.residual, report.iterations
    except (KeyboardInterrupt, ValueError):
        if signal.setitimer(signal.ITIMER_REAL, 0)[0] and sys.exc_info()[0] is KeyboardInterrupt:
            raise
        return math.inf, math.inf, 0


def race(name: str, solve: Solve) -> tuple[Row, float]:
    """The default and its nearest rival then take turns, and each keeps its best of three."""
    runs = {title: partial(solve, **options) for title, options in SETTINGS.items()}
    own, residual, iterations = timed(runs.pop("default"), 600)
    seconds, best = math.inf, ""
    for title, run in runs.items():
        taken, left, _ = timed(run, min(seconds, 1.2 * own, 600))
        if taken < seconds and left <= max(3e-8, 30 * residual):
            seconds, best = taken, title
    for _ in range(2 if best else 0):
        own, seconds = min(own, timed(solve, 600)[0]), min(seconds, timed(runs[best], 600)[0])
    regret = max(1.0, own / seconds)
    row = {
        "system": name,
        "default": f"{1e3 * own:.0f} ({iterations})",
        "best other": best,
        "its time": f"{1e3 * seconds:.0f}" if best else "",
        "regret": f"{regret:.2f}",
    }
    print(*row.values(), flush=True)
    return row, regret


def main() -> None:
    rows, regrets = zip(*(race(*each) for each in solvers(sys.argv[1:])), strict=True)
    summary = f"The regret has a geometric mean of {geometric_mean(regrets):.2f}"
    publish("regret.md", f"{markdown(rows)}\n\n{summary}, and is at most {max(regrets):.2f}.")


if __name__ == "__main__":
    main()
