"""Coordinates that are made up from the matrix, and given ones that are wrong."""

from dataclasses import replace

import numpy as np
import pytest
from support import iterations

from testbed.assemble import Space
from testbed.awkward import AWKWARD, time_step
from testbed.mesh import box, unstructured
from testbed.problems import BENCHMARK, HARD, cached, clamped, poisson, unconstrained
from testbed.run import MANY_SOLVES, solve

BLIND = "-no_coordinates"


def shuffled(system):
    return system.selected(np.random.default_rng(4).permutation(len(system.rhs)))


def with_components(system):
    rows = np.arange(len(system.rhs))
    points = np.repeat(system.points, 3, axis=0)
    return shuffled(replace(system, points=points, components=rows % 3))


AWKWARD_LIMITS = {"mixed degrees": 12, "vessels": 12, "dense rows": 16, "tree": 12}

# Each with its options and the most iterations.
CASES = {
    "1d-q2": (lambda: poisson(box(1, 10_000), 2), "", 9),
    "2d-p3": (lambda: poisson(unstructured("square", 1 / 64), 3), "", 11),
    "3d-q3": (lambda: poisson(box(3, 11), 3), "", 11),
    # Learning would just pay here, on some numbers of ranks and not on others.
    "slits": (HARD["slits-2d-p3"][0], "-pc_r3mg_learn never", 18),
    "corner": (HARD["corner-2d-p3"][0], "", 14),
    "pure Neumann": (lambda: unconstrained(Space(box(3, 16), 2)), "-null_space", 12),
    "random order": (lambda: shuffled(poisson(box(2, 90), 2)), "", 10),
    "elasticity": (lambda: clamped(box(3, 10), 2), "-block_size 3", 18),
    "elasticity by components": (lambda: with_components(clamped(box(3, 10), 2)), "", 14),
    "anisotropic-2d-q3": (HARD["anisotropic-2d-q3"][0], MANY_SOLVES, 9),
    "anisotropic-3d-q2": (HARD["anisotropic-3d-q2"][0], "", 22),
    "boundary-layer-2d-q3": (HARD["boundary-layer-2d-q3"][0], "", 15),
    **{name: (make, "", AWKWARD_LIMITS.get(name, 9)) for name, make in AWKWARD.items()},
}


def check(system, options, limit):
    one, four = (iterations(system, f"{BLIND} {options}", ranks) for ranks in (1, 4))
    assert one <= limit and four <= one + 4


@pytest.mark.parametrize("name", CASES)
def test_no_matrix_needs_coordinates(store, name):
    make, options, limit = CASES[name]
    check(store(make()), options, limit)


@pytest.mark.sweep
@pytest.mark.parametrize(("name", "limit"), [("2d-q1", 12), ("2d-q8", 20), ("3d-q2", 14)])
def test_benchmark_system(name, limit):
    check(cached(name, BENCHMARK[name]), "", limit)


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("dimension", [2, 3])
def test_view_and_info_name_the_source(store, dimension, ranks):
    system = store(poisson(box(dimension, {2: 80, 3: 14}[dimension]), 2))
    words = f"coordinates from: the matrix (made up, in {dimension} dimensions)"
    for options in (f"{BLIND} -ksp_view", "-pc_r3mg_coordinate_source matrix -info :pc"):
        assert words in solve(system, options, ranks).output


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("report", ["-ksp_view", "-info :pc"])
def test_points_in_another_order_are_reported_and_kept(store, report, ranks):
    system, warning = poisson(box(2, 60), 2), "the coordinates look wrong"
    assert warning not in solve(store(system), report, ranks).output
    result = solve(store(replace(system, points=shuffled(system).points)), report, ranks)
    assert result.converged and warning in result.output
    assert "coordinates from: PCSetCoordinates" in result.output


@pytest.mark.parametrize("name", ["vessels", "dense rows"])
def test_long_couplings_do_not_look_wrong(store, name):
    assert "look wrong" not in solve(store(AWKWARD[name]()), "-ksp_view").output


@pytest.mark.parametrize("points", ["", BLIND])
@pytest.mark.parametrize("element", [(2, 150, 1, False), (2, 50, 3, True), (3, 12, 2, False)])
def test_only_a_long_time_step_gets_coarse_levels(store, element, points):
    short, long = (solve(store(time_step(*element, step)), points) for step in (0.01, 1e3))
    assert short.converged and long.converged and short["iterations"] <= 8
    assert short["levels"] == 1 < long["levels"]
