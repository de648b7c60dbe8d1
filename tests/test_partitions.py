"""Wherever the ranks are cut: at most 3 iterations or a quarter more than on one.

`make bench-partitions` runs every system under every cut, which takes too long for a test.
"""

import pytest

from testbed.partitions import BLIND, RANKS, SYSTEMS, allowed, count, cuts

# These miss the rule, and are held to this many times the count on one rank.
EXCEPTIONS = {"boundary_layer": 1.5, "rubber": 1.5, "thin_tube": 1.6}


def check(name, options, ranks, cut):
    one = count(name, options)
    assert count(name, options, ranks, cut) <= max(allowed(one), EXCEPTIONS.get(name, 1) * one)


@pytest.mark.parametrize(("ranks", "cut"), [(2, "rows"), (2, "y"), (4, "z"), (4, "graph")])
@pytest.mark.parametrize("name", ["aquifer", "boundary_layer", "cantilever", "jumps-3d-q2"])
def test_cuts_through_strong_couplings(name, ranks, cut):
    check(name, "", ranks, cut)


CASES = [(name, "") for name in SYSTEMS] + [(name, "-no_coordinates") for name in BLIND]


@pytest.mark.sweep
@pytest.mark.parametrize("ranks", RANKS)
@pytest.mark.parametrize(("name", "options"), CASES)
def test_each_system_takes_the_cuts_in_turn(name, options, ranks):
    turn = CASES.index((name, options)) + RANKS.index(ranks)
    check(name, options, ranks, cuts(name)[turn % len(cuts(name))])
