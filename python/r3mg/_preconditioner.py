"""The hierarchy as a SciPy operator, and as a solver."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from . import _arrays, _core, _device
from ._arrays import Array, Callback, Matrix, Request, Unknowns
from ._report import Report, Reports
from ._source import InPlace, Source, source_of

MOST_ITERATIONS = 1000
State = tuple[Matrix, Unknowns, list[tuple[str, str]]]
"""What a pickle holds."""


@dataclass
class _Snapshot:
    """A matrix and its hierarchy. Each call works on one of these, and an update makes another."""

    source: Source
    unknowns: Unknowns
    hierarchy: _core.Hierarchy | None = None
    seconds: float = 0.0


class Preconditioner(LinearOperator):  # type: ignore[misc]
    """One multigrid cycle, made by `preconditioner`. Printing it tells what was chosen, and why.

    Several threads may use it at once. A copy or a pickle sets up again at its first use.
    """

    def __init__(
        self,
        A: Matrix,
        points: ArrayLike | None = None,
        near_null: ArrayLike | None = None,
        *,
        null_space: ArrayLike | None = None,
        components: ArrayLike | None = None,
        block_size: int | None = None,
        keep_points: bool = False,
        schur: Matrix = None,
        gradient: Matrix = None,
        interpolation: Any = None,
        **options: str | float | None,
    ) -> None:
        start = time.perf_counter()
        given = [(name, str(value)) for name, value in options.items() if value is not None]
        source = source_of(A, given)
        rows = source.rows
        if block_size is None:
            height, width = getattr(A, "blocksize", (1, 1))
            is_usable = points is None and height == width <= _arrays.MOST_COMPONENTS
            block_size = height if is_usable else 1
        elif block_size < 1:
            raise ValueError(f"block_size cannot be {block_size}: give the number of components")
        unknowns = Unknowns(
            None if points is None else _arrays.points(points),
            None if components is None else _arrays.components(components, rows),
            None if near_null is None else _arrays.columns(near_null, rows, "near_null"),
            block_size,
            keep_points,
            None if null_space is None else _arrays.columns(null_space, rows, "null_space"),
            schur=None if schur is None else _arrays.parts(_arrays.csr(schur)),
            gradient=None if gradient is None else _arrays.rectangle(gradient),
            interpolation=_arrays.rectangles(interpolation),
        )
        self._begin(source, unknowns, given)
        _warn_of_input(self._set_up(self._snapshot))
        self._snapshot.seconds = time.perf_counter() - start

    def _begin(self, source: Source, unknowns: Unknowns, options: list[tuple[str, str]]) -> None:
        self._snapshot, self._options = _Snapshot(source, unknowns), options
        super().__init__(source.dtype, (source.rows, source.rows))

    def __getstate__(self) -> State:
        snapshot = self._snapshot
        return snapshot.source.current(), snapshot.unknowns, self._options

    def __setstate__(self, state: State) -> None:
        matrix, unknowns, options = state
        self._begin(source_of(matrix, options), unknowns, options)

    def _set_up(self, snapshot: _Snapshot) -> _core.Hierarchy:
        """With no lock, which a forked child could find held. Threads that race build the same."""
        if snapshot.hierarchy is None:
            matrix = snapshot.source.parts(as_last_read=True)
            snapshot.hierarchy = _core.Hierarchy(matrix, snapshot.unknowns, self._options)
        return snapshot.hierarchy

    @property
    def _hierarchy(self) -> _core.Hierarchy:
        return self._set_up(self._snapshot)

    def update(self, A: Matrix, points: ArrayLike | None = None) -> None:
        """Takes a new matrix for the same unknowns, and their `points` if they have moved.

        It keeps what still serves. Solves that are under way end with the old matrix. If it fails,
        nothing has changed.
        """
        start, old, source = time.perf_counter(), self._snapshot, source_of(A, self._options)
        moved = None if points is None else _arrays.points(points)
        hierarchy = self._set_up(old).updated(source.parts(as_last_read=True), moved)
        _warn_of_input(hierarchy)
        unknowns = old.unknowns if moved is None else replace(old.unknowns, points=moved)
        self._snapshot = _Snapshot(source, unknowns, hierarchy, time.perf_counter() - start)

    @property
    def levels(self) -> int:
        """The number of levels, counting the finest."""
        return self._hierarchy.levels()

    def solve(
        self,
        b: ArrayLike,
        rtol: float = 1e-8,
        atol: float = 0.0,
        x0: ArrayLike | None = None,
        maxiter: int | None = None,
        callback: Callback | None = None,
        *,
        operator: Any = None,
        transpose: bool = False,
    ) -> tuple[Array, Any]:
        """Solves `A x = b` by conjugate gradients, or by MINRES or GMRES where those will not do.

        One load gives a vector and a `Report`. Several, as the columns of `b`, give as many columns
        and `Reports`. Each stops once its true residual is below `atol`; or once that is below
        `rtol` times its norm, and its estimated error below ten times `rtol`. Before each
        iteration, `callback` is given the number done so far and their residual. A load that falls
        short gives a `RuntimeWarning`, and its report says why.

        `operator` takes the place of `A`: a matrix or a `LinearOperator` that is like it. With
        `transpose`, the system is that of the transpose, which for a complex one is conjugated.
        """
        return self._solve(b, x0, operator, request(rtol, atol, maxiter, transpose, callback))

    def _solve(
        self, b: ArrayLike, x0: ArrayLike | None, operator: Any, how: Request, into: Any = None
    ) -> tuple[Array, Any]:
        """`into` is another library's array, beside its matrix and `b`, which holds the guess."""
        start, snapshot = time.perf_counter(), self._snapshot
        hierarchy, source = self._set_up(snapshot), snapshot.source
        if operator is not None and not _is_function(operator):
            source, operator = source_of(operator, self._options), None
        if operator is None and isinstance(source, InPlace) and _device.is_tensor(b):
            if into is None:
                views, x = _device.vectors(b, x0, self.shape[0], "the right-hand side")
            else:
                views, x = [_device.view(b), _device.view(into)], into
            outcomes = hierarchy.solve_in_place(source.parts(), views, views[0].layout, how)
        else:
            action = source.parts() if operator is None else self._function(operator)
            loads, x = _loads_and_guesses(b, x0, self.shape[0], self.dtype)
            outcomes = hierarchy.solve(action, _arrays.as_pairs(loads), _arrays.as_pairs(x), how)
            x = x[:, 0] if len(outcomes) == 1 else x
            if _device.gpu_of(b) is not None or (source.is_foreign and _device.is_tensor(b)):
                x = _device.like(b, x)
        report_of = partial(
            Report,
            preconditioner=self,
            setup_seconds=snapshot.seconds,
            solve_seconds=time.perf_counter() - start,
        )
        reports = Reports(report_of(**outcome) for outcome in outcomes)
        for column, report in enumerate(reports):
            if not report.converged:
                where = f" in column {column}" if len(reports) > 1 else ""
                warnings.warn(
                    f"r3mg stopped at a residual of {report.residual:.1e} and an estimated error "
                    f"of {report.error:.1e}{where}, short of rtol = {how.rtol:g}: {report.failure}",
                    RuntimeWarning,
                    stacklevel=3,
                )
                break
        return x, reports[0] if len(reports) == 1 else reports

    def _function(self, operator: Any) -> Callable[[Array, bool], Array]:
        """An operator without entries, as the core takes it."""
        if not hasattr(operator, "matvec"):
            raise TypeError(
                f"the operator is a {type(operator).__name__}: give a matrix or a LinearOperator"
            )
        linear, rows = aslinearoperator(operator), self.shape[0]
        if linear.shape != self.shape:
            raise ValueError(f"the operator has shape {linear.shape}: give one of {self.shape}")

        def multiply(x: Array, transposed: bool) -> Array:
            product = (linear.rmatvec if transposed else linear.matvec)(x.view(self.dtype))
            own = _arrays.vector(product, rows, "the operator's product", self.dtype)
            return own.view(np.float64)

        return multiply

    def _is_in_place(self, b: Any) -> bool:
        is_emulated = isinstance(self._snapshot.source, InPlace) and _device.is_tensor(b)
        return is_emulated or _device.gpu_of(b) is not None

    def _cycle_in_place(self, b: _device.Tensor, transposed: bool) -> _device.Tensor:
        views, x = _device.vectors(b, None, self.shape[0], "the vector")
        self._hierarchy.apply_in_place(views, views[0].layout, transposed)
        return x

    # SciPy would make NumPy arrays of a GPU's before it calls the methods further down.
    def matvec(self, x: Any) -> Any:
        return self._cycle_in_place(x, False) if self._is_in_place(x) else super().matvec(x)

    def rmatvec(self, x: Any) -> Any:
        return self._cycle_in_place(x, True) if self._is_in_place(x) else super().rmatvec(x)

    def __matmul__(self, x: Any) -> Any:
        return self._cycle_in_place(x, False) if self._is_in_place(x) else super().__matmul__(x)

    def _cycle(self, b: ArrayLike, transposed: bool, axis: int) -> Array:
        """On the vectors along `axis`, in any number of further dimensions."""
        array = np.asarray(b.toarray() if hasattr(b, "toarray") else b)
        if array.dtype.kind == "c" != self.dtype.kind:
            real, imaginary = self._cycle(np.stack([array.real, array.imag]), transposed, axis)
            return real + 1j * imaginary  # type: ignore[no-any-return]
        array = np.moveaxis(array, axis, 0)
        loads = _arrays.columns(
            array.reshape(len(array), -1), self.shape[0], "the vector", self.dtype
        )
        x = _arrays.empty_like(loads)
        self._hierarchy.apply(_arrays.as_pairs(loads), _arrays.as_pairs(x), transposed)
        return np.moveaxis(x.reshape(array.shape), 0, axis)

    def _vector_axis(self, b: ArrayLike) -> int:
        """SciPy passes a vector, a column, or a batch of vectors along the last axis."""
        return -2 if np.shape(b) == (self.shape[0], 1) else -1

    def _matvec(self, b: ArrayLike) -> Array:
        return self._cycle(b, False, self._vector_axis(b))

    def _rmatvec(self, b: ArrayLike) -> Array:
        return self._cycle(b, True, self._vector_axis(b))

    def _matmat(self, b: ArrayLike) -> Array:
        return self._cycle(b, False, -2)

    def _rmatmat(self, b: ArrayLike) -> Array:
        return self._cycle(b, True, -2)

    def __repr__(self) -> str:
        return self._hierarchy.table()


def request(
    rtol: float, atol: float, maxiter: int | None, transpose: bool, callback: Callback | None
) -> Request:
    most = MOST_ITERATIONS if maxiter is None else int(min(max(maxiter, 0), 2**62))
    return Request(rtol, atol, most, bool(transpose), callback)


def _is_function(operator: Any) -> bool:
    return not _arrays.has_entries(operator) and not _device.Csr.of(operator)


def _loads_and_guesses(
    b: ArrayLike, x0: ArrayLike | None, rows: int, dtype: Any
) -> tuple[Array, Array]:
    loads = _arrays.columns(b, rows, "the right-hand side", dtype)
    x = _arrays.empty_like(loads)
    guess = np.zeros((1, 1)) if x0 is None else _arrays.columns(x0, rows, "x0", dtype)
    if guess.shape[1] not in (1, x.shape[1]):
        raise ValueError(f"x0 has {guess.shape[1]} columns: give one, or {x.shape[1]}")
    x[:] = guess
    return loads, x


def _warn_of_input(hierarchy: _core.Hierarchy) -> None:
    for text in hierarchy.warnings():
        warnings.warn(text.removeprefix("warning: "), RuntimeWarning, stacklevel=3)
    if hierarchy.is_from_one_triangle():
        warnings.warn(
            "the matrix has entries on only one side of its diagonal, and is solved as it is: if "
            "it is one triangle of a symmetric matrix, give A + A.T - diags(A.diagonal())",
            RuntimeWarning,
            stacklevel=3,
        )


def preconditioner(
    A: Matrix, points: ArrayLike | None = None, near_null: ArrayLike | None = None, **options: Any
) -> Preconditioner:
    """An approximate inverse of the matrix `A`, to solve with or for `M=` in SciPy.

    `points` has a row of coordinates for each row of `A`, or for each block of rows. They are
    optional, and make it faster. `near_null` has vectors of little energy as its columns, and
    `null_space` those that `A` annihilates, which are kept out of loads and solutions. A vector
    problem may also give `components`, a number for each row, or the `block_size` of interleaved
    ones. A saddle point may give a matrix that is like its `schur` complement. Edge elements give
    their discrete `gradient` and, above the lowest degree, the `interpolation` from nodal vector
    fields; `points` are then the nodes'. The other options are PETSc's `-pc_r3mg_` ones,
    as in `cycle_type="v"`.
    """
    return Preconditioner(A, points, near_null, **options)
