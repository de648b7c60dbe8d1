"""What is called converged is right, by its error against a direct solver."""

import numpy as np
import pytest
from scipy import sparse

import r3mg
from testbed import treacherous
from testbed.field import lognormal
from testbed.mesh import box
from testbed.misleading import beam, lifted
from testbed.problems import clamped, poisson
from testbed.system import System
from testbed.treacherous import exact, grounded_grid, in_units, skewed

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
PLAIN = poisson(box(2, 24), 3)


def error(x, expected):
    return np.linalg.norm(x - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("direct", ["auto", "never"])
@pytest.mark.parametrize(
    ("name", "exponent"),
    [
        *((name, power) for name in ("robin", "penalised") for power in (2, 5, 8, 10, 14, 20, 30)),
        # A tie's penalty is added to entries of size one, so a larger one rounds those away.
        *(("tied", power) for power in (2, 5, 8)),
    ],
)
def test_a_penalty_hides_no_error(name, exponent, direct):
    system = getattr(treacherous, name)(10.0**exponent)
    x, report = r3mg.solve(system.matrix, system.rhs, system.points, direct=direct)
    assert report.converged and report.iterations <= 15 and error(x, exact(system)) < 1e-6


@pytest.mark.parametrize("system", [PLAIN, poisson(box(3, 8), 2), lognormal(cells=60)], ids="abc")
def test_a_plain_problem_stops_when_its_residual_does(system):
    x, report = r3mg.solve(system.matrix, system.rhs, system.points, direct="never")
    assert report.history[-1] <= 1e-8 < report.history[-2]
    assert 1 / 30 < report.error / error(x, exact(system)) < 30


@pytest.mark.parametrize("direct", ["auto", "never", "always"])
@pytest.mark.parametrize("unit", [1e-6, 1e6, 1e12])
@pytest.mark.parametrize(("shape", "every"), [((3,), 3), ((40, 40), 7)])
def test_some_unknowns_in_another_unit(shape, every, unit, direct):
    system = grounded_grid(*shape)
    units = np.where(np.arange(len(system.rhs)) % every == 1, unit, 1)
    other = in_units(system, units)
    x, report = r3mg.solve(other.matrix, other.rhs, other.points, direct=direct)
    assert report.converged and error(units * x, exact(system)) < 1e-6


KINDS = [
    lambda: PLAIN,
    lambda: clamped(box(2, 12), 2),
    lambda: treacherous.penalised(1e12, 16),
    lambda: skewed(grounded_grid(12, 12, 12), 0.05),
    lambda: lifted(1.0, 16),
    lambda: grounded_grid(300),
]


@pytest.mark.parametrize("seed", range(24))
def test_any_units_give_the_same_answer(seed):
    random, system = np.random.default_rng(seed), KINDS[seed % len(KINDS)]()
    decades = random.choice([0.5, 3, 8]) * random.uniform(-1, 1, len(system.rhs))
    units = 10 ** (decades * (random.random(len(decades)) < random.choice([0.02, 0.3, 1])))
    other = in_units(system, units)
    x, report = r3mg.solve(other.matrix, other.rhs, other.points)
    expected = exact(system)
    assert report.converged and error(x, expected / units) < 1e-6
    assert error(units * x, expected) < 1e-5


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_equations_in_units_of_their_own(seed, transpose):
    system = [PLAIN, skewed(grounded_grid(16, 16, 16), 0.02), grounded_grid(70, 70)][seed % 3]
    chosen = system.points[:, 0] < system.points[:, 0].mean()
    decades = [4 * chosen, np.random.default_rng(seed).uniform(-2, 2, len(chosen))][seed // 3]
    matrix, options = sparse.diags(10.0**decades) @ system.matrix, {"direct": "never"}
    expected = np.random.default_rng(seed).standard_normal(len(chosen))
    load = (matrix.T if transpose else matrix) @ expected
    x, report = r3mg.solve(matrix, load, system.points, transpose=transpose, **options)
    assert report.iterations <= 30 and error(x, expected) < 1e-6


def test_an_unsymmetric_matrix_is_found_however_it_arrives():
    system = skewed(PLAIN, 0.02)
    M = r3mg.preconditioner(PLAIN.matrix, PLAIN.points, direct="never")
    lagged = M.solve(system.rhs, operator=system.matrix)
    M.update(system.matrix)
    for x, report in lagged, M.solve(system.rhs):
        assert report.iterations <= 40 and error(x, exact(system)) < 1e-6


def test_update_sees_columns_that_change_and_keep_their_sum():
    def with_links(*pairs):
        rows, columns = np.array(pairs).T
        links = sparse.coo_matrix((np.full(len(pairs), -0.2), (rows, columns)), (900, 900))
        grid = grounded_grid(30, 30)
        return System((grid.matrix + sparse.eye(900) + links).tocsr(), grid.rhs, grid.points)

    first, second = with_links((0, 100), (0, 400)), with_links((0, 200), (0, 300))
    M = r3mg.preconditioner(first.matrix, first.points)
    M.update(second.matrix)
    assert error(M.solve(second.rhs)[0], exact(second)) < 1e-6


@pytest.mark.parametrize("triangle", [sparse.triu, sparse.tril])
def test_one_triangle_is_warned_of(triangle):
    with pytest.warns(RuntimeWarning, match="one triangle"):
        assert "triangular" in str(r3mg.preconditioner(triangle(PLAIN.matrix)))


def test_a_definite_beam_is_not_called_singular():
    system = beam(600)
    with pytest.warns(RuntimeWarning, match="rounding"):
        r3mg.solve(system.matrix, system.rhs, system.points, rtol=1e-12)


@pytest.mark.parametrize("kept", [0.0, 1.0], ids=["zero matrix", "empty row"])
def test_a_load_on_an_empty_row_is_named(kept):
    rows = sparse.diags(kept * (np.arange(len(PLAIN.rhs)) != 700))
    with pytest.warns(RuntimeWarning, match="empty row"):
        assert not r3mg.solve(rows @ PLAIN.matrix @ rows, np.ones(len(PLAIN.rhs)))[1].converged
