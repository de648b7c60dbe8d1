"""Systems that need learning or a factorisation, at ten times their usual size. Single runs."""

from functools import partial
from pathlib import Path

from testbed import field, misleading
from testbed.problems import Maker, cached
from testbed.run import MULTIGRID, Result, describe

from .contenders import FIELD_PEERS
from .matrices import attempt
from .report import Row, markdown, publish

POINTS, BLIND = "-rigid_body_modes", "-no_coordinates"
SYSTEMS: dict[str, tuple[Maker, str]] = {
    "rescaled": (partial(misleading.rescaled, cells=202), POINTS),
    "rescaled-signs": (partial(misleading.rescaled, 100, True, 202, 3), POINTS),
    "hierarchical": (partial(misleading.hierarchical, cells=152), POINTS),
    "hierarchical-3d": (partial(misleading.hierarchical, 3, 20, 3), POINTS),
    "cantilever": (partial(field.cantilever, 16), BLIND),
    "inclusions": (partial(field.inclusions, 46), BLIND),
    "rotated_frames": (partial(misleading.rotated_frames, 44), POINTS),
    "shell": (partial(field.shell, 190), POINTS),
    "thin_tube": (partial(field.thin_tube, 57), POINTS),
    "rubber": (partial(field.rubber, 20), POINTS),
}
PEERS = [FIELD_PEERS[name] for name in ("gamg-tuned", "gamg-threshold", "boomeramg-hmis")]
# Rounding keeps thin structures of this size from a smaller true residual.
RESIDUAL = 1e-4
# The time that a run may take to read its system.
LOADING = 2


def run(system: Path, options: str, seconds: float = 600) -> Result | None:
    return attempt(system, options, RESIDUAL, seconds + LOADING)


def shown(result: Result | None) -> str:
    if not result:
        return "-"
    return f"{result.seconds:.1f} s ({result['iterations']}), {result['memory'] / 1e6:.0f} MB"


def race(name: str) -> Row:
    make, options = SYSTEMS[name]
    system = cached(f"large-{name}", make)
    default, alone = run(system, options), run(system, f"{options} {MULTIGRID}")
    times = [each.seconds for each in (default, alone) if each] or [600]
    factorised = run(system, f"{options} -pc_r3mg_direct always", times[0])
    peers = filter(None, (run(system, f"{options} {peer}", max(times)) for peer in PEERS))
    row = {
        "system": name + (" without points" if options == BLIND else ""),
        "unknowns": describe(system)["rows"],
        "default": shown(default),
        "direct never": shown(alone),
        "direct always": shown(factorised),
        "GAMG or BoomerAMG": shown(min(peers, key=lambda each: each.seconds, default=None)),
    }
    print(*row.values(), sep=" | ", flush=True)
    return row


if __name__ == "__main__":
    legend = "A dash failed, or was stopped once it was slower than r3mg."
    publish("large.md", f"{legend}\n\n{markdown([race(name) for name in SYSTEMS])}")
