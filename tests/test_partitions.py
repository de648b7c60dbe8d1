"""Wherever the ranks are cut: at most 3 iterations or a quarter more than on one.

`make bench-partitions` runs every system under every cut, which takes too long for a test.
"""

import pytest

from testbed.field import voids
from testbed.partitions import CASES, allowed, count, most_iterations, turns
from testbed.run import MANY_SOLVES, solve


def check(name, options, ranks, cut):
    most = most_iterations(name, options, count(name, options))
    assert count(name, options, ranks, cut) <= most, (ranks, cut)


@pytest.mark.parametrize(("ranks", "cut"), [(2, "rows"), (2, "y"), (4, "z"), (4, "graph")])
@pytest.mark.parametrize("name", ["aquifer", "boundary_layer", "cantilever", "jumps-3d-q2"])
def test_cuts_through_strong_couplings(name, ranks, cut):
    check(name, "", ranks, cut)


@pytest.mark.sweep
@pytest.mark.parametrize(("cells", "seed"), [(18, 1), (21, 2)])
def test_ties_through_the_whole_solid_do_not_crowd_one_rank(store, cells, seed):
    # For a single solve boxes may be kept, and those move no ties.
    options = f"-block_size 3 -pc_r3mg_factor_memory 0 -ksp_view {MANY_SOLVES}"
    system = store(voids(cells, seed))
    one, seven = solve(system, options), solve(system, f"{options} -cut graph", 7)
    assert seven["reason"] > 0 and seven["iterations"] <= allowed(one["iterations"])
    assert float(seven.levels()[0]["imbalance"]) < 3


@pytest.mark.sweep
@pytest.mark.parametrize(("name", "options"), CASES)
def test_each_system_takes_scotchs_cut_in_its_turn(name, options):
    """`python/test_partitions.py` runs the other turns, on threads."""
    ranks = [ranks for ranks, cut in turns(name, options) if cut == "graph"]
    check(name, options, ranks[0] if ranks else 4, "graph")
