"""Real MPI runs, oversubscribed where need be."""

import pytest
from support import ROUNDING, iterations

from testbed.mesh import box, unstructured
from testbed.problems import clamped, poisson
from testbed.run import TRUE_RESIDUAL, solve

PROBLEMS = {
    "2d-q1": lambda: poisson(box(2, 256), 1),
    "2d-q3": lambda: poisson(box(2, 96), 3),
    "2d-p3": lambda: poisson(unstructured("square", 1 / 96), 3),
    "3d-q2": lambda: poisson(box(3, 20), 2),
    "3d-p3": lambda: poisson(unstructured("cube", 1 / 14), 3),
}


@pytest.mark.sweep
@pytest.mark.parametrize("name", PROBLEMS)
def test_ranks_add_at_most_three_iterations(store, name):
    system = store(PROBLEMS[name]())
    counts = {ranks: iterations(system, ranks=ranks) for ranks in (1, 2, 3, 4, 8, 16)}
    assert max(counts.values()) <= counts[1] + 3, counts


@pytest.mark.parametrize("preset", ["fast", "reference"])
@pytest.mark.parametrize(
    "layout", ["-partition uneven", "-partition gaps", "-groups 2", "-groups 2 -partition gaps"]
)
def test_layout(store, layout, preset):
    system, options = store(poisson(box(2, 64), 2)), f"-pc_r3mg_preset {preset}"
    result = solve(system, f"{options} {layout} -check", ranks=6)
    assert result["residual"] < TRUE_RESIDUAL
    assert result["iterations"] <= iterations(system, options) + 3
    assert result["asymmetry"] < ROUNDING and result["galerkin_error"] < 1e-12


def test_coarse_levels_move_to_fewer_ranks(store):
    levels = solve(store(PROBLEMS["2d-q3"]()), "-ksp_view", ranks=16).levels()
    ranks = [int(level["ranks"]) for level in levels]
    assert ranks == sorted(ranks, reverse=True) and (ranks[0], ranks[-1]) == (16, 1)
    assert len(set(ranks)) > 2
    assert all(1 <= float(level["imbalance"]) < 2 for level in levels)
    assert int(levels[0]["messages"]) > 0 and int(levels[-1]["rows"]) <= 400


@pytest.mark.sweep
def test_memory_per_rank_stays_flat(store):
    """Each rank has a square of the same size, and so borders of the same length."""

    def peak(ranks):
        mesh = box(2, (122, 122 * ranks)).mapped(lambda points: points * [1, ranks])
        return solve(store(poisson(mesh, 2)), ranks=ranks)["memory"]

    assert peak(16) < 1.3 * peak(2)


@pytest.mark.sweep
def test_a_solid_without_points_is_not_gathered_to_be_ordered(store):
    system = clamped(box(3, (14, 14, 168)).mapped(lambda points: points * [1, 1, 12]), 1)
    options = "-no_coordinates -block_size 3 -pc_r3mg_factor_memory 300 -pc_r3mg_learn never"
    result = solve(store(system), f"{options} -pc_r3mg_direct always -ksp_max_it 1 -ksp_view", 12)
    # The whole matrix takes 12 bytes an entry.
    assert result["memory"] < 6 * system.matrix.nnz and "ruled out a fact" in result.output
