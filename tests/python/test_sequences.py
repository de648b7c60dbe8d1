"""Time steps and changing matrices."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import r3mg
from testbed import field
from testbed.assemble import diffusion
from testbed.indefinite import shifted, stokes
from testbed.mesh import box
from testbed.problems import poisson
from testbed.simulations import Heat, designs, drifting
from testbed.treacherous import skewed

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
PLAIN = poisson(box(2, 24), 3)
A, B, POINTS = PLAIN.matrix, PLAIN.rhs, PLAIN.points
NEVER = {"direct": "never"}


def check(M, matrix, b, **how):
    x, report = M.solve(b, **how)
    expected = spsolve(matrix.tocsc(), b)
    assert np.linalg.norm(x - expected) <= 1e-6 * np.linalg.norm(expected)
    return report


def loads(count, seed=0):
    return np.random.default_rng(seed).standard_normal((count, len(B))) * (B != 0)


@pytest.mark.parametrize("device", ["cpu", "emulated"])
def test_time_steps_take_few_iterations_in_bounded_memory(device):
    heat = Heat(box(2, 30, simplex=True), 2)
    M = r3mg.preconditioner(heat.matrix, heat.points, expected_solves=80, device=device, **NEVER)
    u, counts = np.zeros(len(heat.points)), []
    for step in range(80):
        b = heat.load(step, u)
        u, report = M.solve(b, x0=u)
        counts.append(report.iterations)
    assert np.mean(counts[20:]) <= 2.5 and counts[0] >= 5
    assert np.allclose(u, spsolve(heat.matrix.tocsc(), b), 0, 1e-6 * u.max())
    assert "recycles up to 16 earlier solutions, in up to 1.0 MB" in str(M)


@pytest.mark.parametrize(
    "system",
    [
        PLAIN,
        replace(PLAIN, matrix=-A),
        skewed(PLAIN, 0.02),
        shifted(box(2, 24), 3, 50j),
        stokes(box(2, 12)),
    ],
    ids=["definite", "negative", "unsymmetric", "complex", "Stokes"],
)
def test_loads_may_jump_repeat_or_vanish(system):
    matrix, random = system.matrix, np.random.default_rng(0)
    M, fresh = (r3mg.preconditioner(matrix, system.points, recycle=n, **NEVER) for n in (3, 0))
    own = random.standard_normal((5, len(system.rhs))) * (system.rhs != 0)
    for b in own[0], 0 * own[0], 1e9 * own[1], 1e-9 * own[2], own[3], 1e140 * own[4]:
        assert check(M, matrix, b).iterations <= check(fresh, matrix, b).iterations + 1
    usual = check(fresh, matrix, own[0]).iterations
    assert check(M, matrix, own[2] - 2 * own[3] + own[4]).iterations <= usual / 4
    assert check(M, matrix, own[0]).iterations >= 0.75 * usual


def test_a_guess_is_never_made_worse():
    M = r3mg.preconditioner(A, POINTS, recycle=8, **NEVER)
    M.solve(loads(5).T)
    for b, noise in zip(loads(4, 1), [0, 1e-9, 1e-3, 1], strict=True):
        guess = spsolve(A.tocsc(), b) + noise * B
        given = np.linalg.norm(b - A @ guess) / np.linalg.norm(b)
        assert check(M, A, b, x0=guess).history[0] <= given + 1e-14


def test_earlier_solutions_serve_across_an_update():
    M = r3mg.preconditioner(A, POINTS, recycle=4, **NEVER)
    M.solve(loads(3).T)
    M.update(1.5 * A)
    assert check(M, 1.5 * A, loads(3).sum(axis=0)).iterations <= 1


def test_by_default_a_solve_does_not_depend_on_earlier_ones():
    M, first = r3mg.preconditioner(A, POINTS), r3mg.solve(A, B, POINTS)[0]
    M.solve(loads(3).T)
    assert all(np.array_equal(M.solve(B)[0], first) for _ in range(2))


@pytest.mark.parametrize("direct", ["never", "always"])
def test_a_drifting_matrix_is_set_up_only_now_and_then(direct):
    systems, kept = drifting(box(2, 40), 2, 30), []
    M = r3mg.preconditioner(systems[0].matrix, systems[0].points, direct=direct)
    for system in systems:
        M.update(system.matrix)
        assert check(M, system.matrix, system.rhs).iterations <= 20
        kept.append("as it is" in str(M))
    assert 15 <= sum(kept) < len(kept) - 1


def test_a_design_that_grows_rough_keeps_its_boxes():
    systems = designs((24, 8, 8), 10, lambda matrix, b: r3mg.solve(matrix, b, direct="always")[0])
    M = r3mg.preconditioner(systems[0].matrix, systems[0].points, **NEVER)
    for system in systems:
        M.update(system.matrix)
        assert M.solve(system.rhs)[1].iterations <= 30
    assert "agglomerated by boxes" in str(M)
    check(M, system.matrix, system.rhs)


def test_boxes_that_no_longer_serve_give_way_to_the_graph():
    plain, rough = field.solid(box(3, 16), 1, 2), field.inclusions(16)
    M = r3mg.preconditioner(plain.matrix, plain.points, **NEVER)
    M.update(rough.matrix)
    assert M.solve(rough.rhs)[1].iterations <= 35
    assert "probed graph agglomerates" in str(M)


def test_applying_reflects_a_matrix_whose_setup_was_put_off():
    M = r3mg.preconditioner(A, POINTS, **NEVER)
    before, changed = r3mg.preconditioner(A, POINTS, **NEVER) @ B, 1.5 * A
    M.solve(B)
    M.update(changed)
    assert "as it is" in str(M)
    changed.data[:] = np.nan
    assert np.allclose(1.5 * (M @ B), before, 0, 1e-3 * abs(before).max())
    assert "as it is" not in str(M)


def test_an_old_setup_is_given_up_in_a_solve_that_it_does_not_suit():
    turned = poisson(box(2, 24), 3, diffusion(tensor=np.diag([2, 1e-4]))).matrix
    for most in 1000, 25:
        M = r3mg.preconditioner(A, POINTS, **NEVER)
        M.solve(B)
        M.update(turned)
        assert check(M, turned, B, maxiter=most).iterations <= 40 and "as it is" not in str(M)


def test_a_bad_update_fails_at_once_even_if_it_could_be_put_off():
    M, bad = r3mg.preconditioner(A, POINTS), A.copy()
    M.solve(B)
    bad.data[np.flatnonzero(bad.data < 0)[9000]] = np.nan
    for arguments, words in [
        ((bad,), "NaN"),
        ((A, POINTS[1:]), "points"),
        ((A, np.nan * POINTS), "finite"),
    ]:
        with pytest.raises(ValueError, match=words):
            M.update(*arguments)
    check(M, A, B)


@pytest.mark.parametrize("has_solved", [False, True])
def test_points_may_move(has_solved):
    moved = poisson(box(2, 24).mapped(lambda x: x + 0.05 * np.sin(6 * x[:, ::-1])), 3)
    M = r3mg.preconditioner(A, POINTS, **NEVER)
    M.solve(B * has_solved)
    M.update(moved.matrix, moved.points)
    assert np.array_equal(M @ B, r3mg.preconditioner(moved.matrix, moved.points, **NEVER) @ B)


def test_solves_are_counted_for_each_matrix():
    system = poisson(box(3, 12), 2)
    M = r3mg.preconditioner(system.matrix, system.points, expected_solves=5000)
    assert M.levels == 1
    M.solve(system.rhs)
    M.update(10 * system.matrix)
    assert M.levels > 1


def test_a_mass_term_is_no_reason_to_factorise():
    heat = Heat(box(3, 20, simplex=True), 2)
    assert r3mg.preconditioner(heat.matrix, heat.points, expected_solves=200).levels > 1
