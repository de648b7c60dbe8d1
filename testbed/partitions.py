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
CASES = [(name, "") for name in SYSTEMS] + [(name, "-no_coordinates") for name in BLIND]
# These miss the rule, and are held to this many times the count on one rank.
EXCEPTIONS = {
    ("rubber", ""): 1.5,
    ("shell", ""): 1.9,
    ("inclusions", ""): 1.5,
    ("cantilever", "-no_coordinates"): 2.4,
}


def expected_solves(name: str, options: str) -> int:
    """Learning just repays one solve of this case, so that a cut could tip the choice."""
    return 10 if (name, options) == ("cantilever", "-no_coordinates") else 1


def stored(name: str) -> Path:
    return cached(name, HARD[name][0]) if name in HARD else field.stored(name)


def cuts(name: str) -> list[str]:
    return ["rows", *"xyz"[: describe(stored(name))["dim"]], "graph"]


@cache
def count(name: str, options: str, ranks: int = 1, cut: str = "rows") -> int:
    """The iterations of the defaults where no factor fits, which must have converged in truth."""
    options += f" -pc_r3mg_expected_solves {expected_solves(name, options)}"
    options += f" -pc_r3mg_factor_memory 0 {blocks(stored(name))}"
    result = solve(stored(name), options + ("" if cut == "rows" else f" -cut {cut}"), ranks)
    if not (result["reason"] > 0 and result["residual"] < field.true_residual(name)):
        raise RuntimeError(f"{name} did not converge:\n{result.output}")
    return int(result["iterations"])


def allowed(on_one_rank: int) -> float:
    return max(on_one_rank + 3, 1.25 * on_one_rank)


def most_iterations(name: str, options: str, on_one_rank: int) -> float:
    return max(allowed(on_one_rank), EXCEPTIONS.get((name, options), 1) * on_one_rank)


def turns(name: str, options: str) -> list[tuple[int, str]]:
    """A cut for each number of ranks. Each case starts with another."""
    own = cuts(name)
    numbered = enumerate(RANKS, CASES.index((name, options)))
    return [(ranks, own[turn % len(own)]) for turn, ranks in numbered]
