"""Repeated solves with new values."""

import re
from dataclasses import replace

import numpy as np
import pytest
from support import iterations

from testbed.assemble import diffusion
from testbed.field import lognormal
from testbed.mesh import box
from testbed.problems import poisson
from testbed.reported import frame
from testbed.run import MULTIGRID, TRUE_RESIDUAL, solve

REUSE = "-again 1 -pc_r3mg_reuse_interpolation"


def calls(output, event):
    return int(re.search(rf"^{event}\s+(\d+)", output, re.MULTILINE)[1])


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("preset", ["fast", "reference"])
def test_reuse_keeps_tree_and_prolongations(store, preset, ranks):
    bump = poisson(box(2, 48), 2, diffusion(lambda x: np.exp(4 * np.sin(3 * x).prod(axis=1))))
    first = poisson(box(2, 48), 2)
    system, settings = store(replace(first, changed=bump.matrix)), f"-pc_r3mg_preset {preset}"
    once, anew, reused = (
        solve(system, f"{settings} -log_view {options}", ranks)
        for options in ("", "-again 1", f"{REUSE} -check")
    )
    for event in ("PCR3MGTree", "PCR3MGProlong"):
        assert calls(reused.output, event) == calls(once.output, event)
        assert calls(anew.output, event) == 2 * calls(once.output, event)
    assert reused["residual_again"] < TRUE_RESIDUAL and reused["galerkin_error"] < 1e-12
    assert reused["iterations_again"] <= anew["iterations_again"] + 1
    # A refresh that did nothing would be seen.
    stale = iterations(store(replace(first, operator=bump.matrix)), settings, ranks)
    assert stale > 2 * reused["iterations_again"]


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("points", ["", "-no_coordinates"])
@pytest.mark.parametrize(("change", "setups"), [({"spread": 3.3}, 1), ({"seed": 2}, 2)])
def test_graph_agglomerates_are_kept_while_they_fit(store, change, setups, points, ranks):
    system = store(replace(lognormal(100), changed=lognormal(100, **change).matrix))
    once, anew, reused = (
        solve(system, f"{MULTIGRID} {points} -log_view {options}", ranks)
        for options in ("", "-again 1", REUSE)
    )
    assert (calls(reused.output, "PCR3MGTree") > calls(once.output, "PCR3MGTree")) == (setups > 1)
    assert reused["residual_again"] < TRUE_RESIDUAL
    assert reused["iterations_again"] <= anew["iterations_again"] + 2


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("degree", [1, 2])
def test_reuse_notices_a_new_anisotropy(store, degree, ranks):
    mesh = box(2, 160 // degree)
    changed = poisson(mesh, degree, diffusion(tensor=np.diag([1, 1e-4]))).matrix
    system = store(replace(poisson(mesh, degree), changed=changed))
    anew, reused = (solve(system, f"{MULTIGRID} {again}", ranks) for again in ("-again 1", REUSE))
    assert reused["residual_again"] < TRUE_RESIDUAL
    assert reused["iterations_again"] <= anew["iterations_again"] + 1


@pytest.mark.sweep
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("options", ["", "-pc_r3mg_reuse_interpolation", "-pc_r3mg_levels 2"])
def test_a_thousand_solves_grow_no_memory(store, options, ranks):
    result = solve(store(poisson(box(2, 28), 2)), f"-again 1000 {options}", ranks)
    assert result["residual_again"] < TRUE_RESIDUAL
    assert result["memory_growth"] < 1e6


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize(("change", "setups"), [({"radius": 0.025}, 1), ({"turn": 1e-3}, 2)])
def test_stored_zeros_are_left_out_until_they_fill(store, change, setups, ranks):
    first = frame(12)
    system = store(replace(first, changed=frame(12, **change).matrix))
    once, anew, reused = (
        solve(system, f"{MULTIGRID} -block_size 6 -log_view {options}", ranks)
        for options in ("-ksp_view", "-again 1", f"{REUSE} -check")
    )
    assert int(once.levels()[0]["entries"]) == first.matrix.count_nonzero() < first.matrix.nnz / 3
    assert (calls(reused.output, "PCR3MGTree") > calls(once.output, "PCR3MGTree")) == (setups > 1)
    assert reused["residual_again"] < TRUE_RESIDUAL and reused["galerkin_error"] < 1e-12
    assert reused["iterations_again"] <= anew["iterations_again"] + 1
