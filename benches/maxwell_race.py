"""Edge elements on one thread, beside hypre's AMS with its best cycle, and PARDISO.

It needs Debian's DOLFINx. Making the gradient and the interpolation is timed for no one. Each
solver runs in a process of its own, for its peak of memory. `ROWS=1e6` sets the size.
"""

import ctypes
import multiprocessing
import os
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

import r3mg
from testbed.mesh import box, unstructured
from testbed.nedelec import nedelec
from testbed.system import System

from .pardiso import DEFINITE, Pardiso
from .report import Row, markdown, publish

ROWS = float(os.environ.get("ROWS") or 1e5)
# The unknowns for each cubed cell along a side, by degree.
DENSITY = {"tetrahedra": [5.7, 33, 100, 220], "hexahedra": [3.2, 25.5, 86, 206]}
AMS_CYCLES = 1, 13, 14
Problem = tuple[System, Any, Any]
"""With its gradient and its interpolation."""


def by_r3mg(system: System, gradient: Any, interpolation: Any) -> Callable[[], int]:
    def solve() -> int:
        known = {"gradient": gradient, "interpolation": interpolation, "direct": "never"}
        report = r3mg.solve(system.matrix, system.rhs, system.points, threads=1, **known)[1]
        return int(report.iterations if report.converged else -1)

    return solve


def by_ams(system: System, gradient: Any, interpolation: Any, cycle: int) -> Callable[[], int]:
    def converted(matrix: sparse.csr_matrix) -> Any:
        own = matrix.sorted_indices()
        arrays = own.indptr, own.indices, own.data
        return PETSc.Mat().createAIJ(own.shape, csr=arrays, comm=PETSc.COMM_SELF)

    ksp, options = PETSc.KSP().create(PETSc.COMM_SELF), PETSc.Options()
    ksp.setOperators(converted(system.matrix))
    options.insertString(
        "-ksp_type cg -ksp_norm_type unpreconditioned -ksp_rtol 1e-8 -ksp_max_it 200 "
        "-pc_type hypre -pc_hypre_type ams -pc_hypre_ams_print_level 0 "
        f"-pc_hypre_ams_cycle_type {cycle}"
    )
    ksp.setFromOptions()
    ksp.pc.setHYPREDiscreteGradient(converted(gradient))
    held = [converted(own) for own in (interpolation, *(interpolation[:, k::3] for k in range(3)))]
    # petsc4py 3.18's own setter fails on a list.
    pc, whole, *axes = (ctypes.c_void_p(own.handle) for own in (ksp.pc, *held))
    setter = ctypes.CDLL(PETSc.__file__).PCHYPRESetInterpolations
    setter(pc, 3, None, None, whole, (ctypes.c_void_p * 3)(*axes))
    b = PETSc.Vec().createWithArray(system.rhs, comm=PETSc.COMM_SELF)

    def solve() -> int:
        ksp.solve(b, b.duplicate())
        return int(ksp.its if ksp.reason > 0 else -1)

    return solve


def by_pardiso(system: System, *_: Any) -> Callable[[], int]:
    return lambda: int(np.isfinite(Pardiso(system.matrix, DEFINITE).solve(system.rhs)).all())


def kilobytes(name: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(name))


def measured(
    prepare: Callable[..., Callable[[], int]], problem: Problem
) -> tuple[float, int, float]:
    """Seconds, iterations and added megabytes."""
    context = multiprocessing.get_context("fork")
    results = context.Queue()

    def run() -> None:
        solve = prepare(*problem)
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        before, start = kilobytes("VmRSS"), time.perf_counter()
        count = solve()
        seconds = time.perf_counter() - start if count > 0 else float("inf")
        results.put((seconds, count, (kilobytes("VmHWM") - before) / 1e3))

    context.Process(target=run).start()
    seconds, count, megabytes = results.get(timeout=3600)
    return seconds, count, megabytes


def race(cells: str, degree: int) -> Row:
    side = round((ROWS / DENSITY[cells][degree - 1]) ** (1 / 3))
    mesh = box(3, side) if cells == "hexahedra" else unstructured("cube", 1 / side)
    core = abs(mesh.centres() - 0.5).max(axis=1) < 0.26

    def problem(reluctivity: Any, conductivity: Any) -> Problem:
        own, interpolation = nedelec(mesh, degree, reluctivity, conductivity)
        return own.system.zeroed(own.boundary), own.gradient, interpolation

    plain = problem(1.0, 1.0)
    contenders = {
        "r3mg": min(measured(by_r3mg, plain) for _ in range(2)),
        "AMS": min(measured(partial(by_ams, cycle=cycle), plain) for cycle in AMS_CYCLES),
    }
    if ROWS <= 2e5:
        contenders["PARDISO"] = measured(by_pardiso, plain)
    row: dict[str, object] = {"cells": cells, "degree": degree, "unknowns": len(plain[0].rhs)}
    row |= {title: "{:.2f} ({}), {:.0f}".format(*own) for title, own in contenders.items()}
    row["lead"] = f"{contenders['AMS'][0] / contenders['r3mg'][0]:.2f}"
    harder = {
        "jump in k": (np.where(core, 1e-6, 1), 1.0),
        "jump in c": (1.0, np.where(core, 1e6, 1)),
        "complex": (1.0, 1e2j),
    }
    row |= {title: by_r3mg(*problem(*own))() for title, own in harder.items()}
    print(*row.values(), flush=True)
    return row


def main() -> None:
    cases = [(cells, degree) for cells in DENSITY for degree in range(1, 5)]
    rows = [race(*case) for case in cases if not sys.argv[1:] or "{}-{}".format(*case) in sys.argv]
    legend = "Seconds (iterations), megabytes. The last columns are r3mg's iterations."
    publish("maxwell.md", f"{markdown(rows)}\n\n{legend}")


if __name__ == "__main__":
    main()
