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

    For a Nédélec space it gives the discrete gradient and the interpolation too.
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
    matrices = [own for own in (owner.A, getattr(owner, "P_mat", None)) if own is not None]
    if len(spaces) == 1 and (degree := _degree_of_gradients(spaces[0])):
        mesh = problem.u.function_space.mesh if hasattr(problem, "u") else spaces[0].mesh
        gradient, points, interpolation = _nodal_spaces(spaces[0], mesh, degree)
        for matrix in matrices:
            petsc.attach_edges(matrix, gradient, points, interpolation)
        return
    try:
        blocks = [_owned(space) for space in spaces]
    except RuntimeError as error:
        warnings.warn(f"r3mg will make up the points, which is slower: {error}", stacklevel=2)
        return
    for matrix in matrices:
        _attach(matrix, blocks)


def _degree_of_gradients(space: Any) -> int:
    """That of the nodal functions whose gradients a Nédélec space holds, or zero for another."""
    if space.element.num_sub_elements:
        return 0
    try:
        element = space.element.basix_element
    except RuntimeError:
        return 0
    return int({"N1E": element.degree, "N2E": element.degree + 1}.get(element.family.name, 0))


def _nodal_spaces(edges: Any, mesh: Any, degree: int) -> tuple[Any, Array, Any]:
    """The discrete gradient, the owned nodes' points, and the interpolation of vector fields."""
    from dolfinx import cpp, fem

    if hasattr(fem, "functionspace"):
        nodes = fem.functionspace(mesh, ("Lagrange", degree))
        fields = fem.functionspace(mesh, ("Lagrange", degree, (mesh.geometry.dim,)))
    else:
        nodes = fem.FunctionSpace(mesh, ("Lagrange", degree))
        fields = fem.VectorFunctionSpace(mesh, ("Lagrange", degree))
    gradient = cpp.fem.petsc.discrete_gradient(nodes._cpp_object, edges)
    interpolation = cpp.fem.petsc.interpolation_matrix(fields._cpp_object, edges)
    gradient.assemble()
    interpolation.assemble()
    return gradient, _owned(nodes._cpp_object)[0], interpolation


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
