"""Coarse spaces from the user's near-null vectors, and from learned ones."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from support import ROUNDING, iterations, sweep

from testbed import field
from testbed.misleading import hierarchical, rescaled, rotated_frames
from testbed.run import MANY_SOLVES, MULTIGRID, blocks, solve

BLIND = "-no_coordinates"

# Each with its options and the most iterations.
LEARNED = {
    "rescaled": (rescaled, "", 11),
    "rescaled, blind": (partial(rescaled, 100, True, 40, 5), BLIND, 11),
    "hierarchical": (hierarchical, "", 15),
    "rescaled, signs": (partial(rescaled, 10, True, 100, 2), "", 14),
    "hierarchical, order 3": (partial(hierarchical, 3, 80), BLIND, 12),
    "cantilever": (field.FIELD["cantilever"], BLIND, 16),
    "inclusions": (field.FIELD["inclusions"], BLIND, 16),
    "rotated frames": (rotated_frames, "", 12),
    "rotated frames, smaller": (partial(rotated_frames, 14, 3), "", 11),
    "shell": (field.FIELD["shell"], "", 29),
    "shell, blind": (field.FIELD["shell"], BLIND, 28),
}


@pytest.mark.parametrize("name", [*list(LEARNED)[:3], *map(sweep, list(LEARNED)[3:])])
def test_learning(store, name):
    make, options, limit = LEARNED[name]
    system = store(make())
    options += f" {blocks(system)} {MANY_SOLVES}"
    one, three = (iterations(system, options, n, field.true_residual(name)) for n in (1, 3))
    assert one <= limit and three <= max(limit, one + 3, 1.25 * one)


def test_learning_adds_at_most_twice_the_memory(store):
    system = store(field.FIELD["cantilever"]())
    options = f"{MULTIGRID} {BLIND} {blocks(system)}"
    no_remedy = "-pc_r3mg_agglomeration point -pc_r3mg_smoother_overlap 1"
    no_remedy += " -pc_r3mg_coarse_eq_limit 200 -pc_r3mg_learn never -ksp_max_it 1"
    learned, plain = solve(system, f"{options} -ksp_view"), solve(system, f"{options} {no_remedy}")
    assert "chose learned" in learned.output and learned["memory"] <= 3 * plain["memory"]


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("points", ["", BLIND])
@pytest.mark.parametrize(("spread", "signs"), [(2, False), (100, True)])
def test_the_exact_vector_undoes_any_scaling(store, spread, signs, points, ranks):
    system = store(rescaled(spread, signs, 40))
    assert iterations(system, f"-near_null {points} -pc_r3mg_learn never", ranks) <= 10


@pytest.mark.parametrize("ranks", [1, 3])
def test_modes_in_rotated_frames(store, ranks):
    system = store(rotated_frames(14))
    assert iterations(system, "-near_null -block_size 3 -pc_r3mg_learn never", ranks) <= 9


def test_a_useless_vector_does_no_lasting_harm(store):
    system = rescaled(1, False, 40)
    noise = np.random.default_rng(0).standard_normal((len(system.rhs), 2))
    assert iterations(store(replace(system, near_null=noise)), "-near_null") <= 10


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize(
    ("make", "words"),
    [
        (partial(rescaled, cells=32), "1 learned vector"),
        (partial(rotated_frames, 12), "16 learned"),
    ],
    ids=["one", "batch"],
)
def test_a_learned_hierarchy_is_galerkin_and_symmetric(store, make, words, ranks):
    result = solve(store(make()), f"{MULTIGRID} {MANY_SOLVES} -check -ksp_view", ranks)
    assert words in result.output
    assert result["asymmetry"] < ROUNDING and result["galerkin_error"] < 1e-12


@pytest.mark.parametrize("points", ["", BLIND])
def test_the_spread_of_the_units_does_not_matter(store, points):
    counts = [iterations(store(rescaled(spread, cells=50)), points) for spread in (2, 1e4)]
    assert max(counts) <= min(counts) + 1 <= 12
