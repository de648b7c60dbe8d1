"""The plugin on the emulated device, where PETSc's arrays take the way of those on a GPU."""

import pytest
from support import iterations, sweep

from testbed import field
from testbed.mesh import box
from testbed.problems import poisson
from testbed.run import MULTIGRID, solve

EMULATED = "-pc_r3mg_device emulated"
SYSTEM = poisson(box(2, 30), 3)


@pytest.mark.parametrize(
    ("options", "ranks", "words"),
    [
        ("", 1, "functions made on the device"),
        ("-ksp_type gmres -ksp_pc_side right", 1, "functions made on the device"),
        ("-mat_type sbaij", 1, "functions made on the device"),
        ("-no_coordinates", 1, "functions made on the host"),
        ("", 2, "because there are several ranks"),
    ],
)
def test_the_view_says_what_ran_where(store, options, ranks, words):
    result = solve(store(SYSTEM), f"{EMULATED} {MULTIGRID} {options} -ksp_view", ranks)
    assert result.converged and result["iterations"] <= 14 and words in result.output


def test_each_block_of_block_jacobi_has_its_own_device(store):
    inner = "-sub_pc_type r3mg -sub_pc_r3mg_device emulated -sub_pc_r3mg_direct never"
    result = solve(store(SYSTEM), f"-pc_type bjacobi {inner} -ksp_view ::ascii_info_detail", 2)
    assert result.converged and result.output.count("device: emulated") == 2


@pytest.mark.parametrize("name", map(sweep, field.FIELD))
def test_a_hard_system_takes_about_the_iterations_of_the_host(name):
    system, residual = field.stored(name), field.true_residual(name)
    on_host = iterations(system, residual=residual)
    assert iterations(system, EMULATED, residual=residual) <= 1.5 * on_host + 3
