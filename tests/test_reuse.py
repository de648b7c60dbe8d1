"""Repeated solves with new values."""

import re

import pytest

from testbed.mesh import box
from testbed.problems import poisson
from testbed.run import TRUE_RESIDUAL, solve


def calls(output, event):
    return int(re.search(rf"^{event}\s+(\d+)", output, re.MULTILINE)[1])


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("preset", ["fast", "reference"])
def test_reuse_keeps_tree_and_prolongations(store, preset, ranks):
    system = store(poisson(box(2, 48), 2))
    once, anew, reused = (
        solve(system, f"-pc_r3mg_preset {preset} -log_view {options}", ranks)
        for options in ("", "-again 2", "-again 2 -pc_r3mg_reuse_interpolation -check")
    )
    for event in ("PCR3MGTree", "PCR3MGProlong"):
        assert calls(reused.output, event) == calls(once.output, event)
        assert calls(anew.output, event) == 3 * calls(once.output, event)
    assert reused["residual_again"] < TRUE_RESIDUAL and reused["galerkin_error"] < 1e-12
    assert reused["iterations_again"] <= anew["iterations_again"] + 1


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("options", ["", "-pc_r3mg_reuse_interpolation", "-pc_r3mg_levels 2"])
def test_a_thousand_solves_grow_no_memory(store, options, ranks):
    result = solve(store(poisson(box(2, 28), 2)), f"-again 1000 {options}", ranks)
    assert result["residual_again"] < TRUE_RESIDUAL
    assert result["memory_growth"] < 1e6
