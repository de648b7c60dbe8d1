"""The hard systems, and the ways in which they are cut between ranks."""

from functools import cache
from pathlib import Path

from . import field
from .problems import HARD, cached
from .run import blocks, describe, solve

RANKS = [2, 4, 7, 16]
# One rank does not solve `field_lines`, and `hanging_soft` is `hanging_rows` in other units.
SYSTEMS = [*(name for name in field.FIELD if name not in ("field_lines", "hanging_soft")), *HARD]
# These are also solved without their coordinates.
BLIND = ["lognormal", "aquifer", "boundary_layer", "cantilever", "slits-2d-p3", "anisotropic-3d-q2"]


def stored(name: str) -> Path:
    return cached(name, HARD[name][0]) if name in HARD else field.stored(name)


def cuts(name: str) -> list[str]:
    return ["rows", *"xyz"[: describe(stored(name))["dim"]], "graph"]


@cache
def count(name: str, options: str, ranks: int = 1, cut: str = "rows") -> int:
    """The iterations of the defaults where no factor fits, which must have converged in truth."""
    options += f" -pc_r3mg_factor_memory 0 {blocks(stored(name))}"
    result = solve(stored(name), options + ("" if cut == "rows" else f" -cut {cut}"), ranks)
    if not (result["reason"] > 0 and result["residual"] < field.true_residual(name)):
        raise RuntimeError(f"{name} did not converge:\n{result.output}")
    return int(result["iterations"])


def allowed(on_one_rank: int) -> float:
    return max(on_one_rank + 3, 1.25 * on_one_rank)
