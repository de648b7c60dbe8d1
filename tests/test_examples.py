"""The C examples, and what PETSc's own views show. These need nothing but PETSc."""

import math
import re

import meshio
import numpy as np
import pytest

from testbed.mesh import generate
from testbed.run import BUILD, launch


def poisson(options, ranks=1):
    output = launch(BUILD / "poisson", options, ranks)
    found = re.search(r"(\d+) iterations, L2 error (\S+)", output)
    assert int(found[1]) <= 14, output  # The example solves to 1e-10.
    return float(found[2]), output


@pytest.mark.parametrize(("dim", "degree", "cells"), [(2, 1, 16), (2, 3, 8), (2, 5, 4), (3, 2, 4)])
def test_error_falls_at_the_order_of_the_element(dim, degree, cells):
    coarse, fine = (
        poisson(f"-dim {dim} -degree {degree} -cells {count}")[0] for count in (cells, 2 * cells)
    )
    assert math.log2(coarse / fine) == pytest.approx(degree + 1, abs=0.2)


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("agglomeration", ["point", "cell"])
@pytest.mark.parametrize(("geometry", "size"), [("square", 1 / 16), ("cube", 1 / 6)])
def test_gmsh_file(geometry, size, agglomeration, ranks):
    options = f"-mesh {generate(geometry, size)} -pc_r3mg_agglomeration {agglomeration}"
    error, output = poisson(f"{options} -ksp_view -malloc_dump", ranks)
    assert error < 1e-3 and "coordinates from: DMPlex" in output and " bytes " not in output


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("options", ["-degree 8 -cells 16", "-dim 3 -degree 4 -cells 8"])
def test_shell_operator_with_a_low_order_matrix(options, ranks):
    output = launch(BUILD / "matrix_free", options, ranks)
    found = re.search(r"(\d+) iterations, largest error (\S+)", output)
    # The low-order matrix alone is only of second order, and could not reach this error.
    assert int(found[1]) <= 22 and float(found[2]) < 1e-7


def test_log_shows_each_phase_with_flops():
    output = poisson("-log_view")[1]
    rows = [line.split() for line in output.splitlines() if line.startswith("PCR3MG")]
    flops = {row[0].removeprefix("PCR3MG"): float(row[5]) for row in rows}
    assert {"Survey", "Tree"} < flops.keys()
    assert all(
        flops[e] > 0 for e in ("Prolong", "Galerkin", "Factor", "Smooth", "Transfer", "Coarse")
    )


@pytest.mark.parametrize("ranks", [1, 3])
def test_picture_has_each_point_in_its_box(tmp_path, ranks):
    poisson(f"-cells 24 -pc_r3mg_view_agglomerates {tmp_path}/boxes.vtu", ranks)
    picture = meshio.read(tmp_path / "boxes.vtu")
    boxes, vertices = picture.cells_dict["hexahedron"], picture.cells_dict["vertex"].ravel()
    data = {name: kinds["hexahedron"] for name, kinds in picture.cell_data_dict.items()}
    assert len(vertices) == 71**2 and len(set(data["rank"])) == ranks
    assert len(set(data["level"])) >= 2
    for level in set(data["level"]):
        chosen = data["level"] == level
        corners = picture.points[boxes[chosen][np.argsort(data["agglomerate"][chosen])]]
        owned = corners[picture.point_data[f"agglomerate_{level}"][vertices]]
        points = picture.points[vertices]
        assert np.all((owned.min(axis=1) <= points) & (points <= owned.max(axis=1)))
