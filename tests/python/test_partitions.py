"""Wherever the rows are cut: at most 3 iterations or a quarter more than on one thread.

Threads are ranks like any others, and far quicker to start. `../test_partitions.py` uses MPI.
"""

from dataclasses import replace

import numpy as np
import pytest

from r3mg import _arrays, _core
from testbed.partitions import CASES, expected_solves, most_iterations, stored, turns
from testbed.system import System


def owners(system, threads, cut):
    """Equal shares of the points, in their order or along an axis."""
    count = len(system.points)
    keys = np.arange(count) if cut == "rows" else system.points[:, "xyz".index(cut)]
    shares = np.argsort(np.argsort(keys, kind="stable")) * threads // count
    return np.repeat(shares, len(system.rhs) // count).astype(np.uint32)


def iterations(system, is_blind, solves, threads=1, cut="rows"):
    """By the residual, as under PETSc, with the defaults where no factor fits."""
    matrix, block_size = (
        _arrays.parts(_arrays.csr(system.matrix)),
        len(system.rhs) // len(system.points),
    )
    unknowns = _arrays.Unknowns(None if is_blind else system.points, None, None, block_size, False)
    unknowns = replace(unknowns, owners=owners(system, threads, cut))
    options = [("factor_memory", "0"), ("expected_solves", str(solves))]
    hierarchy = _core.Hierarchy(matrix, unknowns, options)
    b, x = system.rhs[:, None], np.zeros((len(system.rhs), 1))
    report = hierarchy.solve(matrix, b, x, _arrays.Request(1e-8, 0.0, 2000, False, None))[0]
    assert report["error"] < 1e-6 and (threads == 1 or f"threads: {threads}," in hierarchy.table())
    return np.flatnonzero(np.array(report["history"]) <= 1e-8)[0]


@pytest.mark.sweep
@pytest.mark.parametrize(("name", "options"), CASES)
def test_each_system_takes_the_plain_cuts_in_turn(name, options):
    system, is_blind = System.read(stored(name)), bool(options)
    solves = expected_solves(name, options)
    most = most_iterations(name, options, iterations(system, is_blind, solves))
    for threads, cut in turns(name, options):
        if cut != "graph":
            assert iterations(system, is_blind, solves, threads, cut) <= most, (threads, cut)
