"""A solve that PyTorch can differentiate, in the load and in the matrix's values."""

from typing import Any

import torch

from . import _device
from ._preconditioner import Preconditioner

__all__ = ["solve"]


@torch.compiler.disable  # type: ignore[untyped-decorator]
def solve(A: Any, b: Any, points: Any = None, rtol: float = 1e-8, **options: Any) -> Any:
    """Solves `A x = b` for a sparse tensor `A`, on the device that has it.

    `b` is a vector, or has a load in each column. `points` and `options` are those of
    `r3mg.preconditioner`. One setup serves the solve and all its derivatives.
    """
    if not isinstance(A, torch.Tensor) or A.layout == torch.strided:
        raise TypeError(
            f"the matrix is a dense or a foreign {type(A).__name__}: give a sparse tensor"
        )
    if A.layout == torch.sparse_csr:
        pattern, values = A.detach(), A.values()
    else:
        merged = A.to_sparse_coo().coalesce()
        pattern, values = merged.detach().to_sparse_csr(), merged.values()
    dtype = torch.promote_types(values.dtype, b.dtype)
    values, b = values.to(dtype), b.to(dtype)
    # The backward pass reads the values again, and the caller may have changed theirs by then.
    kept = values.detach().resolve_conj().clone()
    matrix = _device.Csr(pattern.crow_indices(), pattern.col_indices(), kept, tuple(A.shape))
    return _Solve.apply(values, b, (Preconditioner(matrix, points, **options), matrix, rtol), False)


class _Solve(torch.autograd.Function):  # type: ignore[misc]
    @staticmethod
    def forward(values: Any, b: Any, system: Any, is_adjoint: bool) -> Any:
        M, _, rtol = system
        load = b.detach().resolve_conj().resolve_neg().contiguous()
        return M.solve(load, rtol, transpose=is_adjoint)[0].reshape(b.shape).to(b.dtype)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], x: Any) -> None:
        values, _, context.system, context.is_adjoint = inputs
        context.save_for_backward(values, x)

    @staticmethod
    def backward(context: Any, weights: Any) -> tuple[Any, ...]:
        (values, x), matrix = context.saved_tensors, context.system[1]
        adjoint = _Solve.apply(values, weights, context.system, not context.is_adjoint)
        if not context.needs_input_grad[0]:
            return None, adjoint, None, None
        rows = torch.repeat_interleave(matrix.starts.diff())
        left, right = (x, adjoint) if context.is_adjoint else (adjoint, x)
        products = left[rows] * right[matrix.columns].conj()
        return -products.reshape(len(rows), -1).sum(1), adjoint, None, None
