"""The systems of `make bench` at about eight times their size, on a GPU that has them already.

It needs CuPy, and takes AMGX too if `pyamgx` is installed. `--emulated` only tries the benchmark
itself, on small systems: its iterations and memory are true, and its times mean nothing.
"""

import importlib
import sys
import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from statistics import geometric_mean
from typing import Any

import r3mg
from r3mg import _core
from testbed.mesh import box, unstructured
from testbed.problems import poisson

from .report import Row, markdown, publish
from .timing import best_times

IS_EMULATED = "--emulated" in sys.argv
xp: Any = importlib.import_module("numpy" if IS_EMULATED else "cupy")
sparse: Any = importlib.import_module("scipy.sparse" if IS_EMULATED else "cupyx.scipy.sparse")
DEVICE, ORDINAL, SCALE = ("emulated", None, 0.2) if IS_EMULATED else ("cuda", 0, 1.0)
# The geometry or the dimension of a grid, its cells along a side, and the degree.
SYSTEMS: dict[str, tuple[str | int, int, int]] = {
    "2d-q1": (2, 2900, 1),
    "2d-q3": (2, 724, 3),
    "2d-p3": ("square", 457, 3),
    "2d-q8": (2, 181, 8),
    "3d-q2": (3, 64, 2),
    "3d-q3": (3, 40, 3),
    "3d-q4": (3, 32, 4),
    "3d-p3": ("cube", 25, 3),
    "ventricle-q2": ("ventricle", 18, 2),
}
AMGX_SETTINGS: list[dict[str, Any]] = [
    {"algorithm": "CLASSICAL", "selector": "PMIS", "interpolator": "D2", "interp_max_elements": 4},
    {"algorithm": "CLASSICAL", "selector": "PMIS", "interpolator": "D2", "aggressive_levels": 1},
    {"algorithm": "AGGREGATION", "selector": "SIZE_4"},
]


def finished(work: Callable[[], Any]) -> Callable[[], None]:
    def run() -> None:
        work()
        if not IS_EMULATED:
            xp.cuda.Device().synchronize()

    return run


def jacobi(matrix: Any, b: Any) -> None:
    inverse, x, r, p = 1 / matrix.diagonal(), 0 * b, b.copy(), 0 * b
    rho, target = 1.0, 1e-8 * float(xp.linalg.norm(b))
    while float(xp.linalg.norm(r)) > target:
        # Looking at the residual stalls the GPU, so it is done only now and then.
        for _ in range(20):
            z = inverse * r
            last, rho = rho, r @ z
            p = z + rho / last * p
            q = matrix @ p
            alpha = rho / (p @ q)
            x += alpha * p
            r -= alpha * q


def amgx(matrix: Any, b: Any, settings: dict[str, Any]) -> float:
    """The seconds of its setup and solve, without its own copy of the matrix."""
    import pyamgx

    cycle = {"solver": "AMG", "smoother": "JACOBI_L1", "max_iters": 1, "scope": "amg"} | settings
    method = {"solver": "PCG", "tolerance": 1e-8, "convergence": "RELATIVE_INI", "max_iters": 1000}
    solver = method | {"monitor_residual": 1, "preconditioner": cycle}
    config = pyamgx.Config().create_from_dict({"config_version": 2, "solver": solver})
    resources = pyamgx.Resources().create_simple(config)
    own = pyamgx.Matrix().create(resources).upload_CSR(matrix)
    load, x = (pyamgx.Vector().create(resources).upload(vector) for vector in (b, 0 * b))
    peer, start = pyamgx.Solver().create(resources, config), time.perf_counter()
    peer.setup(own)
    peer.solve(load, x)
    seconds = time.perf_counter() - start if peer.status == "success" else float("inf")
    for each in peer, x, load, own, resources, config:
        each.destroy()
    return seconds


def race(name: str) -> tuple[float, Row]:
    kind, cells, degree = SYSTEMS[name]
    cells = round(SCALE * cells)
    mesh = box(kind, cells) if isinstance(kind, int) else unstructured(kind, 1 / cells).refined(1)
    own, reports = poisson(mesh, degree), list[r3mg.Report]()
    matrix, b = sparse.csr_matrix(own.matrix), xp.asarray(own.rhs)

    def solve(A: Any, load: Any, device: str = DEVICE) -> None:
        reports[:] = [r3mg.solve(A, load, own.points, device=device)[1]]
        if not reports[0].converged:
            raise RuntimeError(f"{name} did not converge")

    _core.take_peak(ORDINAL)
    first = best_times({"": finished(partial(solve, matrix, b))}, 1)[""]
    size = matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes
    # SciPy's matrix has to be copied even to the emulated device.
    memory = _core.take_peak(ORDINAL) / size - IS_EMULATED
    works: dict[str, Callable[[], Any]] = {
        "products": lambda: [matrix @ b for _ in range(10)],
        "host": partial(solve, own.matrix, own.rhs, device="cpu"),
        "upload": partial(solve, own.matrix, own.rhs),
        "Jacobi": partial(jacobi, matrix, b),
        "r3mg": partial(solve, matrix, b),
    }
    times = best_times({title: finished(work) for title, work in works.items()}, 2)
    peers = [amgx(own.matrix, own.rhs, each) for each in AMGX_SETTINGS if find_spec("pyamgx")]
    seconds, report, product = times["r3mg"], reports[0], times["products"] / 10
    row = {
        "system": name,
        "unknowns": len(own.rhs),
        "iterations": report.iterations,
        "r3mg (s)": f"{seconds:.3f}",
        "in products": f"{seconds / product:.0f}",
        "of them, setup": f"{report.setup_seconds / product:.0f}",
        "product (GB/s)": f"{(size + 2 * b.nbytes) / product / 1e9:.0f}",
        "first call (s)": f"{first:.2f}",
        "with upload (s)": f"{times['upload']:.2f}",
        "lead over the host": f"{times['host'] / seconds:.1f}",
        "over Jacobi": f"{times['Jacobi'] / seconds:.1f}",
        "over AMGX": f"{min(peers) / seconds:.1f}" if peers else "",
        "memory / matrix": f"{memory:.2f}",
    }
    print(*row.values(), flush=True)
    return seconds / product, row


def main() -> None:
    if find_spec("pyamgx"):
        importlib.import_module("pyamgx").initialize()
    names = [name for name in sys.argv[1:] if name in SYSTEMS] or SYSTEMS
    products, rows = zip(*map(race, names), strict=True)
    mean = geometric_mean(products)
    publish(f"{DEVICE}.md", f"{markdown(rows)}\n\nGeometric mean: {mean:.0f} products.")


if __name__ == "__main__":
    main()
