"""The experiments of the R3MG-C paper (Polverino, Feder and Heltai), and the figures it gives."""

import csv
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from .assemble import Space
from .element import Array
from .mesh import Mesh
from .problems import unconstrained
from .run import Result, solve
from .system import System

DATA = Path(__file__).parent / "paper"
STOPPING = "-ksp_rtol 1e-6 -ksp_atol 1e-9"
# Two sweeps of a degree-2 Chebyshev polynomial are a Richardson iteration around an inner KSP.
ML = (
    "-pc_type ml -pc_ml_Threshold 0.01 -pc_ml_maxCoarseSize 2000 "
    "-mg_levels_ksp_type richardson -mg_levels_ksp_max_it 2 -mg_levels_pc_type ksp "
    "-mg_levels_ksp_ksp_type chebyshev -mg_levels_ksp_ksp_max_it 2 -mg_levels_ksp_pc_type jacobi "
    "-mg_levels_ksp_ksp_norm_type none -mg_levels_ksp_ksp_convergence_test skip"
)


@dataclass(frozen=True)
class Experiment:
    """A row of the paper's tables."""

    mesh: str
    degree: int
    refinements: int
    dofs: int
    agglomeration: str
    coarse_degree: int
    m: int
    levels: int
    H_over_h: float
    iterations: int
    condition: float

    def run(self, system: Path) -> Result:
        return solve(
            system,
            f"{STOPPING} -condition -ksp_view -pc_r3mg_preset reference "
            f"-pc_r3mg_levels {self.levels} "
            f"-pc_r3mg_degree {self.coarse_degree} -pc_r3mg_min_entries {self.m} "
            + ("-pc_r3mg_agglomeration cell -cells" if self.agglomeration == "cell" else ""),
            timeout=3600,
        )

    def matches(self, result: Result) -> bool:
        close = abs(result["iterations"] - self.iterations) <= 2
        return bool(close and abs(result["condition"] / self.condition - 1) <= 0.15)


def _rows(name: str) -> list[dict[str, str]]:
    with (DATA / name).open() as file:
        return list(csv.DictReader(file))


def experiments() -> list[Experiment]:
    kinds = Experiment.__annotations__
    rows = _rows("results.csv")
    return [Experiment(**{name: kinds[name](row[name]) for name in row}) for row in rows]


def ml_iterations() -> dict[tuple[str, int, int], int]:
    """By mesh, degree and refinements."""
    return {
        (row["mesh"], int(row["degree"]), int(row["refinements"])): int(row["iterations"])
        for row in _rows("ml.csv")
    }


def sine_problem(mesh: Mesh, degree: int) -> System:
    """-Δu = f for u = ∏ sin(π x), with u's boundary values."""

    def exact(points: Array) -> Array:
        values: Array = np.sin(np.pi * points).prod(axis=-1)
        return values

    space = Space(mesh, degree)
    free = unconstrained(space)
    data = exact(space.points) * space.boundary
    load = mesh.dimension * np.pi**2 * space.load(exact) - free.matrix @ data
    rhs = np.where(space.boundary, free.matrix.diagonal() * data, load)
    return replace(free.zeroed(space.boundary), rhs=rhs)
