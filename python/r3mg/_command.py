"""The `r3mg` command."""

import argparse
import sys
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from . import __version__, _files, solve

NOT_CONVERGED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="r3mg",
        description="Solves a sparse system, and says how long that took.",
        epilog="The exit status is 0 if it converged, 1 if not, and 2 for bad input.",
    )
    add = parser.add_argument
    add(
        "matrix",
        type=Path,
        metavar="MATRIX",
        help="Matrix Market (or .gz, .tar.gz), .npz, or PETSc binary",
    )
    tables = "text, CSV, .npy, Matrix Market or PETSc binary"
    for name, text in {
        "--points": f"a point for each row or block of rows, which makes it faster: {tables}",
        "--rhs": "the loads, one a column, likewise (default: those with the matrix, or ones)",
        "--near-null": "vectors of little energy, one a column, likewise",
        "--gradient": "for edge elements, the discrete gradient; --points are then the nodes'",
        "--interpolation": "above their lowest degree, that from vector fields, as x, y, z, x, ...",
        "--out": "write the solution, one row a line",
        "--plot": "draw the residuals and the agglomerates, as .png, .pdf or .svg",
    }.items():
        add(name, type=Path, metavar="FILE", help=text)
    add("--rtol", type=float, default=1e-8, help="the relative residual wanted (default: 1e-8)")
    add("--maxiter", type=int, default=1000, help="the most iterations (default: 1000)")
    add("--dim", type=int, choices=[1, 2, 3], help="the dimension of points in one long vector")
    add("--block-size", type=int, metavar="N", help="the number of interleaved components")
    add(
        "--device", choices=["auto", "cpu", "cuda", "emulated"], help="where it runs (default: cpu)"
    )
    add("-o", "--option", action="append", metavar="NAME=VALUE", help="such as cycle_type=v")
    add("--version", action="version", version=f"r3mg {__version__}")
    return parser


def _progress(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _show_iteration(number: int, residual: float) -> None:
    if number < 30 or number % 10 == 0:
        _progress(f"  iteration {number:3}  residual {residual:.2e}")


def _check_outputs(arguments: argparse.Namespace) -> None:
    """Before the solve, which may be long."""
    names = "matrix", "points", "rhs", "near_null", "gradient", "interpolation"
    inputs = [path.resolve() for name in names if (path := getattr(arguments, name))]
    for path in filter(None, (arguments.out, arguments.plot)):
        if path.is_dir() or not path.parent.is_dir() or path.resolve() in inputs:
            raise ValueError(
                f"cannot write {path}: name a file that is no input, in a folder that exists"
            )
    if arguments.plot and not find_spec("matplotlib"):
        raise ValueError("--plot needs Matplotlib: pip install matplotlib")


def _run(arguments: argparse.Namespace) -> int:
    _check_outputs(arguments)
    _progress(f"reading {arguments.matrix}")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        stored = _files.read_system(arguments.matrix)
    for warning in caught:
        _progress(f"warning: {arguments.matrix}: {warning.message}")
    matrix, points, rhs, rows = stored.matrix, stored.points, stored.loads, stored.matrix.shape[0]
    paths = {"gradient": arguments.gradient, "interpolation": arguments.interpolation}
    transfers = {name: _files.read_transfer(path) for name, path in paths.items() if path}
    if arguments.points:
        nodes = transfers["gradient"].shape[1] if arguments.gradient else rows
        points = _files.read_points(arguments.points, nodes, arguments.dim)
    if arguments.rhs:
        rhs = _files.read_columns(arguments.rhs, rows, "the right-hand side", True)
    elif rhs is None:
        rhs = np.ones(rows)
    else:
        _progress("taking the load that is stored with the matrix")
    options: dict[str, Any] = dict(text.partition("=")[::2] for text in arguments.option or [])
    block_size = stored.block_size if arguments.block_size is None else arguments.block_size
    options |= {"block_size": block_size, "keep_points": bool(arguments.plot)} | transfers
    if arguments.device:
        options["device"] = arguments.device
    if arguments.near_null:
        options["near_null"] = _files.read_columns(arguments.near_null, rows, "the near-null space")

    _progress(f"setting up for {rows} rows and {matrix.nnz} entries")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        x, report = solve(
            matrix,
            rhs,
            points,
            arguments.rtol,
            maxiter=arguments.maxiter,
            callback=_show_iteration,
            **options,
        )
    print(f"{report.preconditioner}\n{report}", flush=True)
    for warning in caught:
        _progress(str(warning.message))
    if arguments.out:
        np.savetxt(arguments.out, np.ascontiguousarray(x).reshape(rows, -1).view(float), "%.17g")
    if arguments.plot:
        from ._plot import plot

        plot(report[0] if x.ndim == 2 else report, arguments.plot, made_up=points is None)
    return 0 if report.converged else NOT_CONVERGED


def main() -> int:
    try:
        return _run(_parser().parse_args())
    except (ValueError, TypeError, OSError, MemoryError) as error:
        _progress(f"r3mg: {str(error) or 'out of memory'}")
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
