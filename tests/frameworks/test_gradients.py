"""PyTorch and JAX, against finite differences. R3MG_TEST_DEVICE=cuda puts them on a GPU."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from jax.experimental import sparse as jax_sparse
from scipy import sparse
from scipy.sparse.linalg import spsolve

import r3mg
import r3mg.jax
import r3mg.torch

jax.config.update("jax_enable_x64", True)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:Sparse")
PLACE = "cuda" if os.environ.get("R3MG_TEST_DEVICE") == "cuda" else "cpu"
DEVICES = ["auto"] if PLACE == "cuda" else ["auto", "emulated"]
SIDE, RANDOM = 30, np.random.default_rng(0)
LINE = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (SIDE, SIDE))
A = sparse.csr_array(sparse.kronsum(LINE, LINE))
ROWS, POINTS = A.tocoo().row, np.indices((SIDE, SIDE)).reshape(2, -1).T
VALUES = {
    "symmetric": A.data,
    "unsymmetric": A.data * (1 + 0.05 * np.sign(A.indices - ROWS)),
    "complex": A.data + 0.1j * (A.indices == ROWS),
}
B = RANDOM.standard_normal((SIDE**2, 2))


def loss(values, b):
    x = spsolve(sparse.csr_array((values, A.indices, A.indptr)).tocsc(), b.astype(values.dtype))
    return (abs(x) ** 2).sum()


def assert_gradients(values, b, of_values, of_b):
    """The slope along a direction is the real part of its product with the conjugated gradient."""
    for unit in {1, 1j if np.iscomplexobj(values) else 1}:
        dv, db = unit * RANDOM.standard_normal(len(values)), unit * RANDOM.standard_normal(b.shape)
        for step, gradient, (v, w) in [(dv, of_values, (dv, 0)), (db, of_b, (0, db))]:
            ahead, behind = (loss(values + h * v, b + h * w) for h in (1e-6, -1e-6))
            assert np.vdot(gradient, step).real == pytest.approx((ahead - behind) / 2e-6, 1e-5)


@pytest.fixture
def setups(monkeypatch):
    calls, new, update = [], r3mg.Preconditioner.__init__, r3mg.Preconditioner.update
    for name, own in {"__init__": new, "update": update}.items():
        monkeypatch.setattr(
            r3mg.Preconditioner, name, lambda *a, own=own, **k: calls.append(1) or own(*a, **k)
        )
    return calls


def tensor(array, **more):
    return torch.tensor(array, device=PLACE, **more)


def by_torch(values, b, layout="csr", **options):
    if layout == "csr":
        matrix = torch.sparse_csr_tensor(tensor(A.indptr), tensor(A.indices), values, A.shape)
    else:
        places = tensor(np.array([ROWS, A.indices]))
        matrix = torch.sparse_coo_tensor(places.flip(1), values.flip(0), A.shape)
    return (r3mg.torch.solve(matrix, b, POINTS, 1e-11, **options).abs() ** 2).sum()


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(("layout", "b"), [("csr", B[:, 0]), ("coo", B)], ids=["csr", "coo"])
@pytest.mark.parametrize("kind", VALUES)
def test_torch(kind, layout, b, device, setups):
    layout = "coo" if kind == "complex" else layout  # PyTorch cannot differentiate the other.
    b = b + 1j * b[::-1] if kind == "complex" else b
    values, load = (tensor(own, requires_grad=True) for own in (VALUES[kind], b))
    by_torch(values, load, layout, device=device).backward()
    assert_gradients(VALUES[kind], b, values.grad.numpy(force=True), load.grad.numpy(force=True))
    assert len(setups) == 1 and load.grad.device == load.device


def test_torch_compiled_in_single_precision_and_twice():
    values, load = tensor(A.data, requires_grad=True), tensor(B[:, 0], requires_grad=True)
    torch.compile(by_torch, backend="aot_eager")(values, load).backward()
    assert_gradients(A.data, B[:, 0], values.grad.numpy(force=True), load.grad.numpy(force=True))
    single = by_torch(values.float(), load.float())
    assert single.dtype == torch.float32 and single.item() == pytest.approx(
        loss(A.data, B[:, 0]), 1e-4
    )
    curvature = torch.autograd.functional.hvp(lambda b: by_torch(values, b), load, load)[1]
    assert torch.allclose(curvature, load.grad)


@pytest.mark.parametrize("device", DEVICES)
def test_the_plain_solver_answers_in_the_librarys_own_kind(device):
    expected = spsolve(A.tocsc(), B)
    matrix = torch.sparse_csr_tensor(tensor(A.indptr), tensor(A.indices), tensor(A.data), A.shape)
    x = r3mg.solve(matrix, tensor(B), tensor(POINTS), device=device)[0]
    assert x.device == matrix.device and np.allclose(x.numpy(force=True), expected, atol=1e-6)
    x = r3mg.solve(jax_sparse.BCSR.from_scipy_sparse(A), jnp.array(B), POINTS, device=device)[0]
    assert isinstance(x, jax.Array) and np.allclose(x, expected, atol=1e-6)


def by_jax(values, b, layout="csr", **options):
    if layout == "csr":
        matrix = jax_sparse.BCSR((values, A.indices, A.indptr), shape=A.shape)
    else:
        # Backward, and padded with an entry that is out of range.
        places = np.vstack([A.shape, np.column_stack([ROWS, A.indices])[::-1]])
        matrix = jax_sparse.BCOO((jnp.append(7.0, values[::-1]), places), shape=A.shape)
    return (abs(r3mg.jax.solve(matrix, b, POINTS, 1e-11, **options)) ** 2).sum()


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(("layout", "b"), [("csr", B[:, 0]), ("coo", B)], ids=["csr", "coo"])
@pytest.mark.parametrize("kind", VALUES)
def test_jax(kind, layout, b, device, setups):
    b = b + 1j * b[::-1] if kind == "complex" else b
    gradient = jax.jit(jax.grad(lambda *own: by_jax(*own, layout, device=device), (0, 1)))
    for count, values in enumerate([VALUES[kind], 3 * VALUES[kind]], 1):
        assert_gradients(values, b, *(np.conj(own) for own in gradient(values, b)))
        assert len(setups) == count


def test_jax_forward_mapped_and_in_single_precision():
    values, b = jnp.array(A.data), jnp.array(B)
    value, slope = jax.jvp(lambda own: by_jax(own, b), (values,), (values,))
    assert slope == pytest.approx(-2 * value)
    assert jax.vmap(by_jax, (None, 1))(values, b).sum() == pytest.approx(value)
    assert by_jax(values.astype("float32"), b.astype("float32")) == pytest.approx(value, 1e-4)
