"""Systems whose matrix disagrees with their geometry, with default options."""

from functools import partial

import pytest
from support import iterations

from testbed import field, reported
from testbed.field import FIELD
from testbed.mesh import box, unstructured
from testbed.run import MULTIGRID, TRUE_RESIDUAL, solve

LIMITS = {
    "walker": 14,
    "reservoir": 14,
    "lognormal": 12,
    "finite_cell": 11,
    "splines": 25,
    "inclusions": 33,
    "contact": 33,
    "hanging_rows": 11,
    "hanging_soft": 11,
    "interior_penalty": 6,
    "cantilever": 25,
    "boundary_layer": 12,
    "aquifer": 8,
    "rubber": 135,
    "thin_tube": 60,
    "shell": 29,
}

# Other seeds, sizes, degrees and dimensions than those that the thresholds were chosen on.
VARIANTS = [
    ("walker", {"side": 150, "seed": 7}, 11),
    ("reservoir", {"shape": (24, 40, 30), "seed": 5}, 14),
    ("lognormal", {"cells": 70, "degree": 2, "seed": 3}, 12),
    ("lognormal", {"cells": 26, "dimension": 3, "seed": 4}, 8),
    ("lognormal", {"cells": 130, "spread": 1.5, "seed": 5}, 10),
    ("finite_cell", {"cells": 50, "degree": 3, "holes": 3.1}, 9),
    ("finite_cell", {"cells": 130, "degree": 1, "holes": 5.3}, 9),
    ("splines", {"dimension": 2, "spans": 120, "degree": 5}, 15),
    ("splines", {"spans": 20, "degree": 3}, 14),
    ("inclusions", {"cells": 17, "seed": 3}, 35),
    ("contact", {"coarse": 11, "fine": 16, "penalty": 1e6}, 45),
    ("hanging_rows", {"cells": 30, "degree": 3}, 11),
]


@pytest.mark.parametrize("name", LIMITS)
def test_system_of_the_field(name):
    assert iterations(field.stored(name), residual=field.true_residual(name)) <= LIMITS[name]


@pytest.mark.sweep
@pytest.mark.parametrize(("name", "changes", "limit"), VARIANTS, ids=str)
def test_variant(store, name, changes, limit):
    system = store(partial(FIELD[name], **changes)())
    assert iterations(system, residual=field.true_residual(name)) <= limit


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("method", ["cg", "gmres -ksp_pc_side right"])
@pytest.mark.parametrize("conductivity", [1e-6, 1e-2, 1e6])
def test_constraint_rows_at_any_scale(store, conductivity, method, ranks):
    system = store(field.hanging_rows(conductivity, cells=32))
    assert iterations(system, f"-ksp_type {method}", ranks) <= 12


DG_MESHES = {
    "quadrilaterals": lambda degree: box(2, 72 // degree),
    "triangles": lambda degree: unstructured("square", degree / 60),
    "tetrahedra": lambda degree: box(3, 9 - degree, simplex=True),
}


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("cells", DG_MESHES)
def test_discontinuous_galerkin_is_one_field(store, cells, degree):
    system = store(field.discontinuous(DG_MESHES[cells](degree), degree))
    result = solve(system, f"{MULTIGRID} -ksp_view")
    assert iterations(system, "-cut graph", 4) <= result["iterations"] + 4
    assert result["residual"] < TRUE_RESIDUAL and "components: 1" in result.output
    assert result["iterations"] <= 10


@pytest.mark.parametrize("storage", ["aij", "baij"])
@pytest.mark.parametrize(("dimension", "degree"), [(2, 1), (2, 2), (3, 1)])
def test_cells_stored_as_blocks_are_not_components(store, dimension, degree, storage):
    system = store(field.discontinuous(box(dimension, {2: 40, 3: 11}[dimension]), degree))
    blocks = f"-no_coordinates -mat_type {storage} -block_size {(degree + 1) ** dimension}"
    assert iterations(system, blocks) <= iterations(system, "-no_coordinates") + 1


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("lognormal", "", "graph, because the coefficient is rough"),
        ("lognormal", "", "coordinates smoothed by the matrix"),
        ("lognormal", "-pc_r3mg_tree packed", "boxes, because a tree option was given"),
        ("aquifer", "", "boxes, because they are the quickest to build"),
        ("finite_cell", "", "smoother blocks overlap"),
    ],
)
def test_view_says_what_was_chosen_and_why(name, options, words):
    result = solve(field.stored(name), f"{MULTIGRID} {options} -ksp_view -ksp_max_it 1")
    assert words in result.output


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("name", "larger"), [("lognormal", {"cells": 570}), ("reservoir", {"shape": (65, 150, 43)})]
)
def test_ten_times_the_unknowns_add_at_most_four_iterations(store, name, larger):
    small, large = field.stored(name), store(FIELD[name](**larger))
    residual = field.true_residual(name)
    assert iterations(large, residual=residual) <= iterations(small, residual=residual) + 4


@pytest.mark.parametrize(
    ("make", "is_tied"),
    [
        (partial(field.voids, 10), False),
        (partial(field.inclusions, 14), False),
        (partial(field.contact, 8, 11), True),
    ],
    ids=["voids", "inclusions", "contact"],
)
@pytest.mark.parametrize("ranks", [1, 2])
def test_only_true_ties_get_overlapping_blocks(store, make, is_tied, ranks):
    view = solve(store(make()), "-pc_r3mg_factor_memory 0 -ksp_view -ksp_max_it 1", ranks).output
    assert ("tied by penalties" in view) == is_tied


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("seed", [1, 2])
def test_a_rough_solid_keeps_its_boxes_where_they_serve(store, seed, ranks):
    result = solve(store(reported.design((28, 12, 12), seed)), f"{MULTIGRID} -ksp_view", ranks)
    assert result["reason"] > 0 and result["iterations"] <= 36
    assert "agglomerated by boxes" in result.output


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize(("side", "radius"), [(12, 0.02), (15, 0.005)])
def test_each_component_of_a_frame_has_its_own_agglomerates(store, side, radius, ranks):
    result = solve(store(reported.frame(side, radius)), f"{MULTIGRID} -ksp_view", ranks)
    assert result["reason"] > 0 and result["iterations"] <= 14
    assert "graph for each component" in result.output


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize(("side", "exchange", "seed"), [(20, 1e6, 1), (17, 1e8, 4), (24, 1e4, 7)])
def test_fields_that_are_locked_together_need_no_components(store, side, exchange, seed, ranks):
    system = store(reported.two_continua(side, exchange, seed))
    assert iterations(system, "-no_coordinates", ranks, 1e-6) <= 15


@pytest.mark.parametrize(("side", "sheets", "seed"), [(50, 3, 1), (50, 3, 2), (80, 2, 2)])
def test_sheets_in_stiff_contact(store, side, sheets, seed):
    result = solve(store(reported.cloth(side, sheets, seed)), f"{MULTIGRID} -ksp_view")
    assert result["reason"] > 0 and result["residual"] < 1e-6 and result["iterations"] <= 90
    assert "graph for each component" in result.output and "overlap, because" not in result.output


@pytest.mark.sweep
@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("options", ["", "-pc_r3mg_agglomeration graph"])
def test_contacts_off_the_axes_get_overlapping_blocks(store, options, ranks):
    """With agglomerates for each component these sheets take over 600 iterations."""
    result = solve(store(reported.cloth(turn=0.6)), f"{MULTIGRID} {options} -ksp_view", ranks)
    assert result["reason"] > 0 and result["residual"] < 1e-6 and result["iterations"] <= 180
    assert "overlap, because" in result.output


@pytest.mark.parametrize("options", ["", "-block_size 3"])
def test_many_floating_solids_without_points(store, options):
    assert iterations(store(reported.floating_solids(8, 5)), f"-no_coordinates {options}") <= 15
