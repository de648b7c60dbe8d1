"""Setup measures how it is doing, and repairs that or factorises."""

import re
from dataclasses import replace

import numpy as np
import pytest
from support import iterations, sweep

from testbed import field, schemes
from testbed.assemble import Space, diffusion, mass
from testbed.mesh import box, unstructured
from testbed.misleading import MISLEADING, lifted
from testbed.problems import cached, islands, poisson, unconstrained
from testbed.run import MANY_SOLVES, MULTIGRID, blocks, direct_residual, solve
from testbed.treacherous import closed_box, grounded_grid, in_units, rounded

SYSTEMS = field.FIELD | MISLEADING


def stored(name):
    return cached(name, SYSTEMS[name])


def is_solved(name, result):
    """To the tolerance or, where rounding forbids that, nearly as well as by a direct solver."""
    residual = result["residual"]
    return result["reason"] > 0 and (
        residual < 3e-8 or residual < 30 * direct_residual(stored(name))
    )


@pytest.mark.parametrize(
    ("name", "changes", "limit"),
    [
        ("crossed", {}, 8),
        ("helix", {}, 10),
        ("long_bar", {}, 6),
        ("diagonal_points", {}, 9),
        ("hub", {}, 11),
        *(
            pytest.param(*case, marks=pytest.mark.sweep)
            for case in [
                ("crossed", {"side": 330, "ratio": 1e4}, 9),
                ("helix", {"turns": 200, "rows": 100_000}, 10),
                ("long_bar", {"length": 20_000}, 6),
                ("porous", {}, 15),
                ("porous", {"side": 55, "seed": 4}, 15),
                ("bone", {"side": 30, "seed": 3}, 28),
            ]
        ),
    ],
    ids=str,
)
def test_multigrid_repairs_misleading_points(store, name, changes, limit):
    system, residual = store(MISLEADING[name](**changes)), field.true_residual(name)
    options = f"{blocks(system)} {MANY_SOLVES}"
    one, three = (iterations(system, options, ranks, residual) for ranks in (1, 3))
    assert one <= limit and three <= one + 4


@pytest.mark.sweep
@pytest.mark.parametrize("ranks", [1, 3])
def test_a_larger_bone_whose_struts_the_ranks_cut(ranks):
    options = f"-block_size 3 {MANY_SOLVES}"
    assert iterations(stored("bone"), options, ranks, field.true_residual("bone")) <= 28


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_hub_coarsens(ranks):
    result = solve(stored("hub"), f"{MULTIGRID} -no_coordinates -ksp_view", ranks)
    assert result.converged and result["iterations"] <= 12
    assert int(result.levels()[-1]["rows"]) <= 200


@pytest.mark.sweep
@pytest.mark.parametrize("options", ["", "-no_coordinates"])
@pytest.mark.parametrize("name", SYSTEMS)
def test_every_system_solves(name, options):
    result = solve(stored(name), f"{blocks(stored(name))} {options} -ksp_max_it 100")
    assert is_solved(name, result), result.output


# The most iterations of multigrid alone, for the systems that need more than 15.
UNGUESSED = {
    "finite_cell": 28,
    "splines": 37,
    "contact": 210,
    "cantilever": 25,
    "boundary_layer": 22,
    "rubber": 140,
    "thin_tube": 60,
    "shell": 27,
    "field_lines": 45,
    "beam": 45,
    "plate": 95,
}


@pytest.mark.sweep
@pytest.mark.parametrize("name", SYSTEMS)
def test_remedies_make_up_for_the_guesses(name):
    options = f"{blocks(stored(name))} {MULTIGRID} {MANY_SOLVES} -pc_r3mg_guess false"
    result = solve(stored(name), options)
    assert is_solved(name, result) and result["levels"] > 1, result.output
    assert result["iterations"] <= UNGUESSED.get(name, 15)


@pytest.mark.sweep
@pytest.mark.parametrize(("name", "limits"), [("beam", (45, 90)), ("plate", (95, 100))])
def test_multigrid_on_bending(name, limits):
    for ranks, limit in zip((1, 3), limits, strict=True):
        result = solve(stored(name), f"{blocks(stored(name))} {MULTIGRID}", ranks)
        assert is_solved(name, result) and result["iterations"] <= limit


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("name", ["field_lines", sweep("thin_tube")])
def test_factorises_what_multigrid_cannot_do_and_says_why(name, ranks):
    result = solve(stored(name), f"{blocks(stored(name))} -ksp_view", ranks)
    assert result["iterations"] <= 3 and result["residual"] < field.true_residual(name)
    assert "chose to factorise, because" in result.output


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_factor_that_does_not_fit_is_not_made(ranks):
    result = solve(stored("field_lines"), "-pc_r3mg_factor_memory 2 -ksp_view", ranks)
    assert result["reason"] > 0 and result["levels"] > 1
    assert "ruled out a factorisation" in result.output


def test_without_points_rows_in_unlike_units_are_factorised_at_once():
    system = stored("shell")
    result = solve(system, "-no_coordinates -ksp_view")
    assert result.converged and result["levels"] == 1 and "probed" not in result.output


def test_only_a_guess_sends_a_rough_plane_to_a_factor_unprobed():
    guessed, unguessed = (
        solve(stored("lognormal"), f"-pc_r3mg_guess {guess} -ksp_view") for guess in (1, 0)
    )
    assert guessed.converged and guessed["levels"] == 1 and "probed" not in guessed.output
    assert unguessed.converged and "probed" in unguessed.output


def test_a_network_of_chains_is_factorised_unless_it_must_be_gathered(store):
    rows, random = 20_000, np.random.default_rng(2)
    chain, loops = np.arange(1, rows), random.integers(0, rows - 50, rows // 10)
    ends = np.r_[chain, loops], np.r_[chain - 1, loops + random.integers(2, 50, len(loops))]
    matrix = schemes.links(*ends, np.ones(len(ends[0])), rows)
    system = store(field.loaded(matrix, np.zeros((rows, 1)), np.arange(rows) % 1000 == 0))
    one, three = (solve(system, "-no_coordinates -ksp_view", ranks) for ranks in (1, 3))
    assert one.converged and one["levels"] == one["iterations"] == 1 and "probed" not in one.output
    assert three.converged and three["levels"] > 1 and three["iterations"] <= 20


@pytest.mark.parametrize("form", [diffusion(), diffusion(islands)], ids=["smooth", "rough"])
def test_a_nearly_dependent_basis_is_probed_and_not_taken_for_ties(store, form):
    system = store(poisson(unstructured("square", 1 / 12), 8, form))
    result = solve(system, f"{MULTIGRID} -ksp_view")
    # A contrast of a million keeps the true residual from falling as far as CG's own.
    assert result["reason"] > 0 and result["residual"] < 1e-5 and result["iterations"] <= 40
    assert "probed the first guess" in result.output and "tied by" not in result.output


def test_a_mass_matrix_with_negative_row_sums_needs_one_level(store):
    system = store(unconstrained(Space(unstructured("cube", 1 / 12), 2), mass))
    result = solve(system, f"{MULTIGRID} -no_coordinates")
    assert result.converged and result["levels"] == 1 and result["iterations"] <= 8


def test_a_hopeless_hierarchy_warns_with_a_cure_that_works():
    system = stored("field_lines")
    assert (
        "set direct to always"
        in solve(system, f"{MULTIGRID} -pc_r3mg_learn never -ksp_view -ksp_max_it 1").output
    )
    assert solve(system, "-pc_r3mg_direct always")["iterations"] <= 3


def test_a_plain_problem_is_not_probed_and_expected_solves_tip_the_choice(store):
    system = store(poisson(box(2, 80), 2))
    once, often = (solve(system, f"-ksp_view -pc_r3mg_expected_solves {n}") for n in (1, 1000))
    assert "not probed" in once.output and once["levels"] > often["levels"] == 1


@pytest.mark.parametrize("ranks", [1, 3])
def test_runs_repeat_exactly(ranks):
    first, second = (solve(stored("rescaled"), MULTIGRID, ranks) for _ in range(2))
    assert first["residual"] == second["residual"] and first.converged


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("precision", ["mixed", "double"])
@pytest.mark.parametrize("conductivity", [1e-9, 1e-3, 10, 100, 1e9])
def test_cg_with_only_the_dirichlet_rows_zeroed(store, conductivity, precision, ranks):
    # The load is in the equation's units, or else rounding would keep the residual above it.
    system = lifted(conductivity)
    is_fixed = np.asarray(abs(system.matrix).sum(axis=1)).ravel() == abs(system.matrix.diagonal())
    system = replace(system, rhs=np.where(is_fixed, 1, max(1, conductivity)) * system.rhs)
    assert iterations(store(system), f"-pc_r3mg_precision {precision}", ranks) <= 10


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("conductivity", [1e4, 1e6])
def test_lifting_the_first_guess_is_not_taken_for_divergence(store, conductivity, ranks):
    # The lifted residual grows with the conductivity, and the load does not.
    result = solve(
        store(lifted(conductivity)), f"{MULTIGRID} -ksp_rtol 1e-5 -ksp_divtol 1e4", ranks
    )
    assert result["reason"] > 0 and result["iterations"] <= 12 and result["residual"] < 3e-5


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("digits", [None, 6], ids=["single", "six digits"])
@pytest.mark.parametrize("seed", range(4))
def test_a_rounded_neumann_matrix_is_not_taken_for_indefinite(store, seed, digits, ranks):
    system = store(rounded(closed_box((70, 70), 1.0, seed), digits))
    assert iterations(system, "-ksp_rtol 1e-6", ranks, 3e-6) <= 25


@pytest.mark.parametrize("ranks", [1, 3])
def test_some_unknowns_in_another_unit(store, ranks):
    system = in_units(grounded_grid(40, 40), np.where(np.arange(1600) % 7, 1, 1e6))
    result = solve(store(system), ranks=ranks)
    assert result.converged and result["iterations"] <= 20


@pytest.mark.parametrize("threads", [2, 5])
@pytest.mark.parametrize("points", ["", "-no_coordinates"])
def test_threads_serve_one_rank(store, points, threads):
    system = poisson(box(3, 20), 2)
    system = store(system.selected(np.random.default_rng(1).permutation(len(system.rhs))))
    options = f"{points} {MULTIGRID} -pc_r3mg_threads {threads} -ksp_view"
    first, second = (solve(system, options) for _ in range(2))
    assert first.converged and first["residual"] == second["residual"]
    assert f"threads: {threads}" in first.output
    assert first["iterations"] <= iterations(system, points) + 2
    assert re.search("threads.*not used", solve(system, options, 2).output)
