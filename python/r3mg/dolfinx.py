"""r3mg in DOLFINx. Importing this makes `"pc_type": "r3mg"` known, and `attach` makes it faster."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from . import petsc
from ._arrays import Array

__all__ = ["attach"]

Geometry = tuple[Array, Array]
"""The point and the component of each row."""


def attach(problem: Any, solver: Any = None) -> None:
    """Gives every r3mg PC in a `LinearProblem` or `NonlinearProblem` its points and components.

    The PCs may be chosen before or afterwards. Call it again if the mesh moves. A problem that
    leaves its matrix to a `NewtonSolver` needs that `solver` too.
    """
    owner = solver or problem
    if not hasattr(owner, "A"):
        raise TypeError(
            f"a {type(owner).__name__} has no matrix: give a LinearProblem or NonlinearProblem, "
            "and its NewtonSolver if it has one"
        )
    if hasattr(problem, "u"):
        unknowns = problem.u if isinstance(problem.u, Sequence) else [problem.u]
        spaces = [unknown.function_space._cpp_object for unknown in unknowns]
    else:
        spaces = [problem.a.function_spaces[0]]
    try:
        blocks = [_owned(space) for space in spaces]
    except RuntimeError as error:
        warnings.warn(f"r3mg will make up the points, which is slower: {error}", stacklevel=2)
        return
    for matrix in owner.A, getattr(owner, "P_mat", None):
        if matrix is not None:
            _attach(matrix, blocks)


def _attach(matrix: Any, blocks: list[Geometry]) -> None:
    points, components = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
    counts = [int(block[1].max(initial=-1)) + 1 for block in blocks]
    counts = np.max(matrix.comm.tompi4py().allgather(counts), axis=0)
    firsts = np.repeat(np.cumsum(counts) - counts, [len(block[1]) for block in blocks])
    petsc.attach(matrix, points, components + firsts)
    if matrix.getType() == "nest":
        for index, block in enumerate(blocks):
            if diagonal := matrix.getNestSubMatrix(index, index):
                petsc.attach(diagonal, *block)


def _owned(space: Any) -> Geometry:
    """The owned rows come first, and the ghosts after them."""
    rows = space.dofmap.index_map.size_local * space.dofmap.index_map_bs
    points, components, _ = _tabulate(space)
    return points[:rows, : space.mesh.geometry.dim], components[:rows]


def _tabulate(space: Any) -> tuple[Array, Array, int]:
    """The geometry of all local rows, and the number of components."""
    block_size, parts = space.dofmap.index_map_bs, space.element.num_sub_elements
    if block_size > 1 or parts == 0:
        points = np.repeat(space.tabulate_dof_coordinates(), block_size, axis=0)
        return points, np.arange(len(points)) % block_size, block_size
    rows = space.dofmap.index_map.size_local + space.dofmap.index_map.num_ghosts
    points, components, count = np.zeros((rows, 3)), np.zeros(rows, int), 0
    for index in range(parts):
        part, places = space.sub([index]).collapse()
        own_points, own_components, own_count = _tabulate(part)
        points[np.ravel(places)], components[np.ravel(places)] = own_points, count + own_components
        count += own_count
    return points, components, count
