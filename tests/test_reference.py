"""The reference preset against the paper."""

from dataclasses import replace

import pytest

from testbed.mesh import box
from testbed.published import experiments, sine_problem

QUICK = [row for row in experiments() if row.mesh in ("square", "cube") and row.dofs < 40_000]


def system_of(row):
    return sine_problem(box(2 if row.mesh == "square" else 3, 2**row.refinements), row.degree)


@pytest.mark.parametrize(
    "row",
    QUICK,
    ids=lambda r: f"{r.mesh}-q{r.degree}-{r.agglomeration}-p{r.coarse_degree}-{r.levels}-levels",
)
def test_published_row(store, row):
    result = row.run(store(system_of(row)))
    assert row.matches(result), (result["iterations"], result["condition"])


def test_condition_levels_off_at_fixed_ratio_and_linears_beat_constants(store):
    row = next(row for row in QUICK if (row.agglomeration, row.levels) == ("cell", 2))
    constant, linear = [], []
    for refinements in (6, 7, 8):
        system = store(system_of(replace(row, refinements=refinements)))
        constant.append(replace(row, coarse_degree=0).run(system)["condition"])
        linear.append(replace(row, coarse_degree=1).run(system)["condition"])
    assert constant[2] < 1.05 * constant[1] and linear[2] < 1.05 * linear[1]
    assert 2 * max(linear) < min(constant)
