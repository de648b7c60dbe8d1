"""Matrices that are not real and definite, by their error against a direct solver."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, spsolve

import r3mg
from testbed.assemble import Space, mass
from testbed.indefinite import buckled, magnetic, shifted, stokes, two_signs, with_multipliers
from testbed.mesh import box
from testbed.treacherous import in_units

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def error(x, expected):
    return np.linalg.norm(x - expected) / np.linalg.norm(expected)


def solved(system, **options):
    known = {"components": system.components} | options
    x, report = r3mg.solve(system.matrix, system.rhs, system.points, **known)
    assert report.converged and error(x, spsolve(system.matrix.tocsc(), system.rhs)) < 2e-6
    return report


# Each with the most iterations that multigrid may take.
INDEFINITE = {
    "one negative mode": (lambda: shifted(box(2, 24), 3, -25), 30),
    "six negative modes": (lambda: shifted(box(2, 40), 2, -110), 70),
    "in space": (lambda: shifted(box(3, 9), 2, -70), 60),
    "just buckled": (lambda: buckled(0.02), 90),
    "far buckled": (lambda: buckled(0.1), 200),
    "two signs": (lambda: two_signs(24, 0.0), 25),
    "Biot": (lambda: two_signs(24, 1.0), 40),
    "Stokes": (lambda: stokes(box(2, 24, simplex=True)), 60),
    "Stokes in space": (lambda: stokes(box(3, 5), 1e-4), 90),
    "a mean": (lambda: with_multipliers(box(2, 24), 2, is_mean=True), 25),
    "a side": (lambda: with_multipliers(box(2, 24), 2, is_mean=False), 70),
}


@pytest.mark.parametrize("direct", ["auto", "never", "always"])
@pytest.mark.parametrize("kind", INDEFINITE)
def test_an_indefinite_matrix_is_solved_and_reported(kind, direct):
    make, most = INDEFINITE[kind]
    report = solved(make(), direct=direct)
    assert report.iterations <= (4 if direct == "always" else most)
    assert report.is_indefinite and "indefinite" in str(report)


@pytest.mark.parametrize("kind", ["one negative mode", "Stokes", "Biot"])
@pytest.mark.parametrize("direct", ["never", "always"])
def test_its_sign_order_and_units_do_not_matter(kind, direct):
    system, random = INDEFINITE[kind][0](), np.random.default_rng(0)
    units = 10.0 ** (6 * (0 if system.components is None else system.components == 2) - 3)
    other = in_units(replace(system, matrix=-system.matrix), units * np.ones(len(system.rhs)))
    other = replace(other, components=system.components).selected(
        random.permutation(len(other.rhs))
    )
    assert (
        solved(other, direct=direct).iterations <= 2 * solved(system, direct=direct).iterations + 1
    )


def test_a_definite_matrix_is_not_called_indefinite():
    assert not solved(shifted(box(2, 24), 3, -15), direct="never").is_indefinite


def test_stokes_takes_about_as_long_on_any_mesh():
    small, large = (solved(stokes(box(2, n, simplex=True)), direct="never") for n in (16, 64))
    assert large.iterations <= 1.25 * small.iterations


def test_stokes_with_less_and_with_more_knowledge():
    mesh = box(2, 24)
    system, pressures = stokes(mesh, 1e3), Space(mesh, 1).matrix(mass)
    usual = solved(system, direct="never").iterations
    assert solved(system, schur=pressures).iterations < usual
    for points in None, system.points, Space(mesh, 2).points:
        less = replace(system, points=points, components=None)
        assert solved(less, direct="never").iterations <= 1.5 * usual
    with pytest.raises(ValueError, match="Schur complement has 624 rows: give 625"):
        solved(system, schur=pressures[1:, 1:])


@pytest.mark.parametrize("direct", ["never", "always"])
@pytest.mark.parametrize("is_given", [False, True])
def test_a_closed_flow_leaves_the_pressure_open(is_given, direct):
    system = stokes(box(2, 16), is_closed=True)
    constant = 1.0 * (system.components == 2)
    known = {"components": system.components, "null_space": constant if is_given else None}
    x = r3mg.solve(system.matrix, system.rhs, system.points, direct=direct, **known)[0]
    expected = np.r_[spsolve(system.matrix[:-1, :-1].tocsc(), system.rhs[:-1]), 0]
    assert error(x - x[-1] * constant, expected) < 1e-6


@pytest.mark.parametrize("direct", ["never", "always"])
@pytest.mark.parametrize("system", [stokes(box(2, 12)), shifted(box(2, 16), 2, 3 - 80j)], ids="sc")
def test_the_transposed_cycle_is_the_adjoint(system, direct):
    M = r3mg.preconditioner(system.matrix, system.points, direct=direct)
    u, v = np.random.default_rng(0).standard_normal((2, len(system.rhs))).astype(M.dtype)
    assert abs(np.vdot(u, M @ v).real / np.vdot(M.rmatvec(u), v).real - 1) < 1e-5
    x = M.solve(system.rhs, transpose=True)[0]
    assert error(x, spsolve(system.matrix.conj().T.tocsc(), system.rhs)) < 1e-6


def test_an_update_may_pass_through_buckling():
    first = buckled(0.0)
    M = r3mg.preconditioner(first.matrix, first.points)
    for strain in 0.005, 0.03, 0.04, 0.002:
        system = buckled(strain)
        M.update(system.matrix)
        x, report = M.solve(system.rhs)
        assert error(x, spsolve(system.matrix.tocsc(), system.rhs)) < 1e-6
    assert not report.is_indefinite


def test_a_short_wave_with_no_room_for_a_factor_ends_soon():
    system = shifted(box(2, 60), 2, -1e4)
    assert solved(system).iterations <= 4
    with pytest.warns(RuntimeWarning, match="too indefinite.*factor_memory"):
        report = r3mg.solve(system.matrix, system.rhs, system.points, factor_memory=0)[1]
    assert not report.converged and report.is_indefinite and report.iterations <= 400


@pytest.mark.parametrize("omega", [1e-3, 1, 1e2, -1e3, 1e4, 1e6, 1e12])
@pytest.mark.parametrize("mesh", [box(2, 30), box(3, 7, simplex=True)], ids=["plane", "space"])
def test_any_frequency(mesh, omega):
    system = shifted(mesh, 2, 1j * omega)
    report = solved(replace(system, rhs=system.rhs * (1 - 2j)), direct="never")
    assert report.iterations <= 25 and not report.is_indefinite


@pytest.mark.parametrize("phase", [-1, 1j, -1j, np.exp(0.3j), 1e-20 * np.exp(2j)])
def test_a_complex_matrix_times_any_phase(phase):
    system = shifted(box(2, 24), 2, 500j)
    assert solved(replace(system, matrix=phase * system.matrix), direct="never").iterations <= 25


def test_a_hermitian_matrix_and_a_damped_wave():
    assert solved(magnetic(60, 5.0), direct="never").iterations <= 25
    assert solved(shifted(box(2, 40), 2, -400 + 20j)).iterations <= 4


def test_a_complex_preconditioner_does_all_that_a_real_one_does():
    system, other = shifted(box(2, 16), 2, 100j), shifted(box(2, 16), 2, 150j)
    M = r3mg.preconditioner(sparse.coo_array(system.matrix, dtype=np.complex64), system.points)
    loads = np.column_stack([system.rhs, 1j * system.rhs, 0 * system.rhs])
    expected = spsolve(other.matrix.tocsc(), loads)
    for operator in other.matrix, aslinearoperator(other.matrix):
        assert error(M.solve(loads, operator=operator)[0], expected) < 1e-6
    M.update(other.matrix)
    for own in M, pickle.loads(pickle.dumps(M)):
        assert error(own.solve(loads)[0], expected) < 1e-6
        assert own.solve(loads, x0=expected)[1].iterations == 0
    with pytest.raises(ValueError, match="give both as complex"):
        M.update(other.matrix.real)


def test_a_real_matrix_with_a_complex_load():
    system = shifted(box(2, 16), 2, 1.0)
    solved(replace(system, rhs=system.rhs + 1j * system.rhs[::-1]))
