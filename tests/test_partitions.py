"""Wherever the ranks are cut: at most 3 iterations or a quarter more than on one."""

from functools import cache

import pytest
from support import iterations

from testbed import field
from testbed.problems import HARD, cached
from testbed.run import describe

# One rank does not solve `field_lines`, and `hanging_soft` is `hanging_rows` in other units.
SYSTEMS = [*(name for name in field.FIELD if name not in ("field_lines", "hanging_soft")), *HARD]
BLIND = ["lognormal", "aquifer", "boundary_layer", "cantilever", "slits-2d-p3", "anisotropic-3d-q2"]
QUICK = ["aquifer", "boundary_layer", "cantilever", "lognormal", "finite_cell"]


def stored(name):
    return cached(name, HARD[name][0]) if name in HARD else field.stored(name)


@cache
def count(name, options, ranks=1, cut=""):
    options += f" -block_size {describe(stored(name))['block_size']}" + (cut and f" -cut {cut}")
    return iterations(stored(name), options, ranks, field.true_residual(name))


def check(name, options, ranks, cuts):
    counts = {cut or "rows": count(name, options, ranks, cut) for cut in cuts}
    one = count(name, options)
    assert max(counts.values()) <= max(one + 3, 1.25 * one), (one, counts)


def all_cuts(name):
    return ["", *"xyz"[: describe(stored(name))["dim"]], "graph"]


@pytest.mark.parametrize("name", QUICK)
def test_ragged_and_straight_cuts(name):
    check(name, "", 2, [""])
    check(name, "", 4, ["x", "graph"])


@pytest.mark.sweep
@pytest.mark.parametrize("ranks", [2, 4, 7, 16])
@pytest.mark.parametrize("name", SYSTEMS)
def test_every_cut(name, ranks):
    check(name, "", ranks, all_cuts(name))


@pytest.mark.sweep
@pytest.mark.parametrize("ranks", [2, 4, 7, 16])
@pytest.mark.parametrize("name", BLIND)
def test_every_cut_without_coordinates(name, ranks):
    check(name, "-no_coordinates", ranks, all_cuts(name))
