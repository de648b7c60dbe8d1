"""A solve that JAX can compile and differentiate, in the load and in the matrix's values."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import sparse as jax_sparse
from jax.experimental.buffer_callback import buffer_callback
from scipy import sparse

from . import _core, _device
from ._preconditioner import Preconditioner, request
from ._source import source_of

__all__ = ["solve"]


def solve(A: Any, b: Any, points: Any = None, rtol: float = 1e-8, **options: Any) -> Any:
    """Solves `A x = b` for a `BCOO` or `BCSR` matrix, on the device that has it.

    `b` is a vector, or has a load in each column. `points` and `options` are those of
    `r3mg.preconditioner`. One setup serves the solve and all its derivatives.
    """
    if not isinstance(A, jax_sparse.BCOO | jax_sparse.BCSR) or A.n_batch or A.n_dense:
        raise TypeError(f"the matrix is a {type(A).__name__}: give one BCOO or BCSR matrix")
    b = jnp.asarray(b, jnp.result_type(A.dtype, b))
    starts, columns, values = _compressed(A)
    known = [starts, columns, values.astype(b.dtype), *([] if points is None else [points])]
    known, solver = jax.lax.stop_gradient(list(map(jnp.asarray, known))), _Solver(rtol, options)

    def inverse(transposed: bool, _: Any, load: Any) -> Any:
        call = buffer_callback(
            partial(solver, transposed),
            jax.ShapeDtypeStruct(load.shape, load.dtype),
            vmap_method="sequential",
            input_output_aliases={0: 0},
        )
        # JAX's transpose is not conjugated, and r3mg's is.
        load = load.conj() if transposed else load
        x = call(jnp.zeros_like(load), load, *known)
        return x.conj() if transposed else x

    inverses = partial(inverse, False), partial(inverse, True)
    return jax.lax.custom_linear_solve(lambda x: A @ x, b, *inverses)


def _compressed(A: Any) -> tuple[Any, Any, Any]:
    if isinstance(A, jax_sparse.BCSR):
        return A.indptr, A.indices, A.data
    # Entries that are out of range pad the arrays, and count as zeros.
    is_real = (A.indices < jnp.array(A.shape)).all(axis=1)
    rows, columns = jnp.where(is_real, A.indices.T, A.shape[0] - 1)
    order = slice(None) if A.indices_sorted else jnp.argsort(rows)
    starts = jnp.searchsorted(rows[order], jnp.arange(A.shape[0] + 1)).astype(columns.dtype)
    return starts, columns[order], jnp.where(is_real, A.data, 0)[order]


class _Solver:
    """It lasts as long as the traced solve, and follows whichever values that is run with."""

    def __init__(self, rtol: float, options: dict[str, Any]) -> None:
        self.rtol, self.options = rtol, options
        self.M: Preconditioner | None = None

    def __call__(self, transposed: bool, context: Any, x: Any, _: Any, b: Any, *known: Any) -> None:
        """The arrays are JAX's own, and last only for this call."""
        (starts, columns, values, *rest), shape = known, (b.shape[0], b.shape[0])
        points, ordinal = next(iter(rest), None), _device.gpu_of(b)
        if ordinal is not None:
            _core.follow(ordinal, context.stream)
        is_wanted = ordinal is not None or self.options.get("device") == "emulated"
        is_in_place = is_wanted and b.dtype == np.float64 and self.options.get("device") != "cpu"
        if is_in_place:
            matrix = _device.Csr(starts, columns, values, shape)
        else:
            arrays = (_device.to_numpy(own).copy() for own in (values, columns, starts))
            matrix, b = sparse.csr_array(tuple(arrays), shape), _device.to_numpy(b)
        points = None if points is None else _device.to_numpy(points).copy()
        if self.M is None:
            self.M = Preconditioner(matrix, points, **self.options)
        elif not self.M._hierarchy.is_for(source_of(matrix, self.M._options).parts()):
            self.M.update(matrix, points)
        how = request(self.rtol, 0.0, None, transposed, None)
        answer = self.M._solve(b, None, matrix, how, into=x if is_in_place else None)[0]
        if not is_in_place:
            _core.upload(_device.view(x), answer.astype(x.dtype).ravel().view(np.uint8))
