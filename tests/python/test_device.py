"""The device's setup and solve: emulated, or on a GPU under R3MG_TEST_DEVICE=cuda."""

import ctypes.util
import os
import pickle
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import cg

import r3mg
from testbed import field, treacherous
from testbed.assemble import Space, diffusion, elasticity
from testbed.mesh import box
from testbed.misleading import rigid_body_modes
from testbed.problems import clamped, poisson, unconstrained
from testbed.treacherous import closed_box, exact, in_units, skewed

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
DEVICE = os.environ.get("R3MG_TEST_DEVICE", "emulated")
OPTIONS = {"device": DEVICE, "direct": "never"}
SPACE = Space(box(2, 20), 3)
PLAIN = poisson(box(2, 20), 3)
A, B, POINTS = PLAIN.matrix, PLAIN.rhs, PLAIN.points


def error(x, expected):
    return np.linalg.norm(x - expected) / np.linalg.norm(expected)


def check(system, maker, most, **more):
    x, report = r3mg.solve(system.matrix, system.rhs, system.points, **OPTIONS, **more)
    assert f"functions made on the {maker}" in str(report.preconditioner)
    assert report.converged and report.iterations <= most and error(x, exact(system)) < 1e-6


def only_rows_zeroed():
    system = unconstrained(SPACE).zeroed(SPACE.boundary, 1.0, columns=False)
    return replace(system, rhs=np.where(SPACE.boundary, 1 + POINTS[:, 0], system.rhs))


PLAIN_KINDS = {
    "zeroed": lambda: PLAIN,
    "eliminated": lambda: PLAIN.selected(np.flatnonzero(~SPACE.boundary)),
    "only rows zeroed": only_rows_zeroed,
    "penalised": lambda: treacherous.penalised(1e20),
    "negative": lambda: replace(PLAIN, matrix=-1e-30 * A),
    "far points": lambda: replace(PLAIN, points=1e-6 * POINTS + 1),
    "tetrahedra": lambda: poisson(box(3, 7, simplex=True), 3),
    "hexahedra": lambda: poisson(box(3, 5), 4),
    "plane solid": lambda: clamped(box(2, 20), 2),
    "solid": lambda: clamped(box(3, 7), 2),
}


@pytest.mark.parametrize("kind", PLAIN_KINDS)
def test_a_plain_problem_is_set_up_on_the_device(kind):
    check(PLAIN_KINDS[kind](), "device", 14)


HARD_KINDS = {
    "no points": lambda: replace(PLAIN, points=None),
    "rough": lambda: field.lognormal(cells=60),
    "constraints": lambda: field.hanging_rows(0.01, cells=24),
    "cut cells": lambda: field.finite_cell(cells=30),
    "other units": lambda: in_units(PLAIN, 10 ** np.random.default_rng(0).uniform(-2, 2, len(B))),
}


@pytest.mark.parametrize("kind", HARD_KINDS)
def test_the_host_finds_the_agglomerates_of_any_other(kind):
    system = HARD_KINDS[kind]()
    on_cpu = r3mg.solve(system.matrix, system.rhs, system.points, direct="never")[1]
    check(system, "host", 1.5 * on_cpu.iterations + 3)


@pytest.mark.parametrize(
    ("system", "direct", "why"),
    [(PLAIN, "always", "is factorised"), (skewed(PLAIN, 0.02), "never", "not symmetric")],
)
def test_the_view_says_why_work_stays_on_the_host(system, direct, why):
    x, report = r3mg.solve(system.matrix, B, POINTS, device=DEVICE, direct=direct)
    assert why in str(report.preconditioner) and error(x, exact(system)) < 1e-6


@pytest.mark.parametrize("is_given", [False, True])
def test_a_singular_matrix(is_given):
    system = closed_box((50, 50))
    null_space = np.ones(len(system.rhs)) if is_given else None
    M = r3mg.preconditioner(system.matrix, system.points, null_space=null_space, **OPTIONS)
    x, report = M.solve(system.rhs + is_given)
    expected = exact(system.zeroed(np.arange(len(x)) == 0))
    assert report.iterations <= 12 and (x - expected).std() < 1e-6 * expected.std()
    if not is_given:
        with pytest.warns(RuntimeWarning, match="not in its range"):
            M.solve(system.rhs + 1)


def test_a_free_solid():
    solid = unconstrained(Space(box(3, 5), 2), elasticity, 3)
    modes = rigid_body_modes(solid.points)
    b = solid.matrix @ solid.rhs
    x, report = r3mg.solve(solid.matrix, b, solid.points, null_space=modes, **OPTIONS)
    expected = solid.rhs - modes @ np.linalg.lstsq(modes, solid.rhs, rcond=None)[0]
    assert report.iterations <= 15 and error(x, expected) < 1e-6


def test_loads_repeat_bit_for_bit_and_survive_a_pickle():
    loads = np.column_stack([B, 0 * B, 1e200 * B[::-1]])
    first, second = (r3mg.preconditioner(A, POINTS, **OPTIONS) for _ in range(2))
    X, reports = first.solve(loads)
    assert reports.converged and not X[:, 1].any() and error(X[:, 0], exact(PLAIN)) < 1e-6
    assert error(X[:, 2] / 1e200, exact(replace(PLAIN, rhs=B[::-1]))) < 1e-6
    for other in second, pickle.loads(pickle.dumps(first)):
        assert np.array_equal(other.solve(loads)[0], X)


def test_the_cycle_is_a_symmetric_operator():
    M, (u, v) = (
        r3mg.preconditioner(A, POINTS, **OPTIONS),
        np.random.default_rng(0).random((2, len(B))),
    )
    assert abs(u @ (M @ v) / (v @ (M @ u)) - 1) < 1e-6 and error(M @ u + M @ v, M @ (u + v)) < 1e-12
    assert cg(A, B, M=M, maxiter=10)[1] == 0


def test_new_values_keep_the_agglomerates():
    M = r3mg.preconditioner(A, POINTS, **OPTIONS)
    changed = poisson(box(2, 20), 3, diffusion(lambda x: 50 + 100 * x[:, 0]))
    M.update(changed.matrix)
    assert error(M @ B, exact(changed)) < 0.3 and "reused for new values" in str(M)
    x, report = M.solve(B)
    assert report.iterations <= 12 and error(x, exact(changed)) < 1e-6


class Foreign:
    """All that r3mg needs of an array: DLPack, and enough arithmetic to make another."""

    def __init__(self, array):
        self.array, self.shape = array, array.shape
        self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__

    def __mul__(self, factor):
        return Foreign(self.array * factor)

    def astype(self, dtype):
        return Foreign(self.array.astype(dtype))


def foreign(array):
    return Foreign(array) if DEVICE == "emulated" else __import__("cupy").asarray(array)


def fetched(array):
    return array.array if DEVICE == "emulated" else array.get()


def foreign_matrix(matrix, index=np.int32):
    indptr, indices = (foreign(own.astype(index)) for own in (matrix.indptr, matrix.indices))
    return SimpleNamespace(
        indptr=indptr, indices=indices, data=foreign(matrix.data.copy()), shape=matrix.shape
    )


@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("order", "CF")
def test_another_librarys_arrays_are_used_in_place(index, order):
    matrix, expected = foreign_matrix(A, index), exact(PLAIN)
    M = r3mg.preconditioner(matrix, foreign(POINTS), **OPTIONS)
    loads = foreign(np.array([B, 2 * B]).T.copy(order))
    X, reports = M.solve(loads)
    assert type(X) is type(loads) and error(fetched(X), np.outer(expected, [1, 2])) < 1e-6
    assert M.solve(loads, x0=fetched(X))[1].iterations == 0
    assert error(fetched(M @ foreign(B)), M @ B) < 1e-12
    (matrix.data.array if DEVICE == "emulated" else matrix.data)[...] *= 2
    assert error(fetched(M.solve(foreign(B), transpose=True)[0]), expected / 2) < 1e-6


@pytest.mark.parametrize(
    ("part", "value", "words"),
    [("indices", len(B), "indices do not fit"), ("indptr", -5, "ascend"), ("data", np.nan, "NaN")],
)
def test_a_bad_matrix_is_named_and_leaves_all_usable(part, value, words):
    M, bad = r3mg.preconditioner(foreign_matrix(A), POINTS, **OPTIONS), A.copy()
    getattr(bad, part)[len(getattr(bad, part)) // 2] = value
    with pytest.raises(ValueError, match=words):
        M.update(foreign_matrix(bad))
    with pytest.raises(ValueError, match="not finite"):
        M.solve(foreign(B + np.nan))
    assert error(fetched(M.solve(foreign(B))[0]), exact(PLAIN)) < 1e-6


@pytest.mark.parametrize("rows", [1, 5])
def test_a_diagonal_matrix(rows):
    x = r3mg.solve(2 * sparse.eye(rows), np.ones(rows), np.arange(rows), **OPTIONS)[0]
    assert np.allclose(x, 0.5)


def test_a_gpu_is_used_or_its_lack_is_named():
    if ctypes.util.find_library("cuda") is None:
        with pytest.raises(ValueError, match="no CUDA driver was found: install"):
            r3mg.solve(A, B, POINTS, device="cuda")
    check(PLAIN, "device", 14)


def test_the_host_alone_loads_nothing_of_the_device():
    code = "import r3mg; r3mg.solve([[2.0]], [1.0]); print(open('/proc/self/maps').read())"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=100)
    assert "r3mg" in loaded and "libcuda" not in loaded and "nvrtc" not in loaded
