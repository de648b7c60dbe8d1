"""What the theory says of the hierarchy, checked on the matrices that the C interface exports."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve
from support import ROUNDING

from testbed.mesh import box
from testbed.problems import clamped, poisson
from testbed.run import solve
from testbed.system import read_matrix


def warped(points):
    """Makes a grid irregular, so that no test here depends on what a mesher puts out."""
    return points + 0.03 * np.sin(np.pi * points) * np.sin(17 * points[:, ::-1] + 1)


REFERENCE = "-pc_r3mg_preset reference -pc_r3mg_levels 3 -cells"
PROBLEMS = {
    "2d": lambda: poisson(box(2, 26, simplex=True).mapped(warped), 3),
    "3d": lambda: poisson(box(3, 10), 2),
    "elasticity": lambda: clamped(box(2, 48), 2),
}


def prolongations(system, options, ranks=1):
    """From the finest level down."""
    levels = solve(system, f"{options} -export {system}", ranks)["levels"]
    assert levels >= 3
    return [read_matrix(system / f"P{level}.bin") for level in range(levels - 1, 0, -1)]


@pytest.mark.parametrize("ranks", [1, 2, 5])
@pytest.mark.parametrize("options", ["", "-pc_r3mg_precision double", REFERENCE])
@pytest.mark.parametrize("name", PROBLEMS)
def test_symmetric_definite_and_galerkin(store, name, options, ranks):
    result = solve(store(PROBLEMS[name]()), f"{options} -check -condition", ranks)
    assert result["asymmetry"] < (1e-12 if options else ROUNDING)
    assert result["energy"] > 0 and result["condition"] < (30 if options == REFERENCE else 8)
    assert result["levels"] >= 3 and result["galerkin_error"] < 1e-12


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("degree", [0, 1, 2, 3])
@pytest.mark.parametrize("preset", ["-pc_r3mg_levels 3", REFERENCE])
@pytest.mark.parametrize("name", ["2d", "3d"])
def test_nested_spaces_hold_their_polynomials(store, name, preset, degree, ranks):
    system = PROBLEMS[name]()
    options = f"{preset} -pc_r3mg_degree {degree}"
    points = system.points
    powers = itertools.product(range(degree + 2), repeat=points.shape[1])
    tensor = preset == REFERENCE
    sizes = {power: (max if tensor else sum)(power) for power in powers}
    composed = None
    for prolongation in prolongations(store(system), options, ranks):
        composed = prolongation if composed is None else composed @ prolongation
        active = np.diff(composed.indptr) > 0
        values = np.column_stack([active * (points**power).prod(axis=1) for power in sizes])
        fit = spsolve((composed.T @ composed).tocsc(), composed.T @ values)
        errors = dict(zip(sizes, np.abs(composed @ fit - values).max(axis=0), strict=True))
        held = max(errors[power] for power in sizes if sizes[power] <= degree)
        # The prolongations are stored in single precision.
        assert held < 1e-5
    # Whatever the size of the boxes, the next degree fits far worse than rounding explains.
    assert max(errors[power] for power in sizes if sizes[power] > degree) > 10 * held


@pytest.mark.parametrize("agglomeration", ["point", "cell"])
@pytest.mark.parametrize("degree", [0, 1, 2])
@pytest.mark.parametrize("name", ["2d", "3d"])
def test_ownership_is_a_partition_and_functions_sum_to_one(store, name, degree, agglomeration):
    system = store(PROBLEMS[name]())
    options = f"{REFERENCE} -pc_r3mg_degree {degree} -pc_r3mg_agglomeration {agglomeration}"
    levels = solve(system, f"{options} -ksp_view").levels()
    for prolongation, level in zip(prolongations(system, options), levels[1:], strict=True):
        assert np.allclose(prolongation.sum(axis=1), 1, atol=1e-5)
        # A row with two owners would join their functions into one component.
        prolongation.data[:] = 1
        assert connected_components(prolongation.T @ prolongation)[0] == int(level["agglomerates"])


@pytest.mark.parametrize("preset", ["fast", "reference"])
def test_points_on_a_line_drop_functions(store, preset):
    system = poisson(box(1, 5000), 1)
    system = replace(system, points=system.points * [1.0, 2.0, -1.0])
    options = f"-pc_r3mg_preset {preset} -pc_r3mg_degree 1 -ksp_view"
    result = solve(store(system), options)
    coarse = result.levels()[1]
    assert result["residual"] < 1e-7 and int(coarse["dropped"]) >= 2 * int(coarse["agglomerates"])
